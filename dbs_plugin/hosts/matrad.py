"""The Python side of the matRad adapter: answer a request, and put the MATLAB files into a copy of matRad."""

from __future__ import annotations

import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dbs_plugin.hosts.locations import MATRAD_ENGINE, MATRAD_FUNCTIONS
from dbs_plugin.hosts.matrad_request import read_request
from dbs_plugin.hosts.tallies import Progress, beam_matrices, spot_matrices
from dicom_io.errors import InputError
from dicom_io.files.atomic import staged_file
from heterogeneity.grid import Grid

if TYPE_CHECKING:
    from scipy.sparse import csc_array

FORMAT, VERSION = "dbs-matrad-result", 1
_BLOCK_ENTRIES = 50_000_000  # a variable of a MAT file holds under 2 GB
_VARIABLES = {"dose": "dose", "dose_let": "letDose", "alpha_dose": "alphaDose", "sqrt_beta_dose": "sqrtBetaDose"}


def answer(request_path: Path, result_path: Path, progress: Progress = None) -> None:
    """Compute what the request asks for, and write the result whole or not at all."""
    from scipy.sparse import csc_array

    request = read_request(request_path)
    of, warnings = (spot_matrices if request.wants_dij else beam_matrices)(request.job, progress)
    matrices = {_VARIABLES[name]: csc_array(matrix) for name, matrix in of.items()}
    with staged_file(result_path, inputs=[request_path]) as staged:
        _write(staged, matrices, request.job.grid, warnings)


def _write(path: Path, matrices: dict[str, csc_array], grid: Grid, warnings: tuple[str, ...]) -> None:
    from scipy.io import savemat

    # matRad counts voxels with y fastest, then x, then z.
    columns, rows, slices = grid.size
    row_in_matrad = np.arange(grid.voxel_count, dtype=np.int32).reshape(slices, columns, rows).swapaxes(1, 2).ravel()
    dose = matrices["dose"]
    width = max(_BLOCK_ENTRIES // max(int(np.diff(dose.indptr).max()), 1), 1)
    starts = range(0, dose.shape[1], width)
    texts = np.empty(len(warnings), object)  # as bytes, since Octave cuts short SciPy's text beyond ASCII
    for index, warning in enumerate(warnings):
        texts[index] = np.frombuffer(warning.encode(), np.uint8)
    head = {"format": FORMAT, "version": VERSION, "blocks": len(starts), "warnings": texts}
    with path.open("wb") as file:
        savemat(file, head)
        for number, start in enumerate(starts, 1):  # savemat appends to a file that has its header
            for name, matrix in matrices.items():
                savemat(file, {f"{name}{number}": _renumbered(matrix[:, start : start + width], row_in_matrad)})


def _renumbered(block: csc_array, new_rows: np.ndarray) -> Any:
    from scipy.sparse import csc_matrix

    return csc_matrix((block.data.astype(float), new_rows[block.indices], block.indptr), block.shape).sorted_indices()


def install(matrad_root: Path, dbs_command: Path | None) -> list[Path]:
    """Copy the class and the functions into matRad, which on Octave finds engines only in its own folder."""
    dose_calc = matrad_root / "matRad" / "doseCalc"
    if not (dose_calc / "+DoseEngines").is_dir():
        raise InputError(f"{matrad_root} is not the folder of matRad 3: it has no matRad/doseCalc/+DoseEngines.")
    functions = Path(shutil.copytree(MATRAD_FUNCTIONS, dose_calc / "DBS", dirs_exist_ok=True))
    if dbs_command is not None:  # MATLAB started from a desktop does not have the environment's PATH
        (functions / "dbs_command.txt").write_text(str(dbs_command), encoding="utf-8")
    engines = [shutil.copy(file, dose_calc / "+DoseEngines") for file in MATRAD_ENGINE.glob("+DoseEngines/*.m")]
    return [functions, *map(Path, engines)]
