"""Dose and dose × LET of each spot, as sparse matrices."""

from __future__ import annotations

import json
import os
import re
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from scipy import sparse

from dbs_plugin.analysis.biology.rbe_models import Function
from dbs_plugin.analysis.biology.weighting import Biology
from dbs_plugin.analysis.planning.scenarios import Scenario
from dbs_plugin.analysis.planning.spot_doses import SPOT, Progress, SpotDoses, compute_spot_doses
from dbs_plugin.analysis.storage import write_csv
from dbs_plugin.engine.plan_engine import PlanEngine
from dbs_plugin.engine.settings import Settings
from dbs_plugin.job.folders import FORMAT_VERSION, described, format_name, grid_record, write_folder
from dbs_plugin.job.keywords import SettingsKeywords
from dbs_plugin.job.study import Study
from dicom_io.errors import InputError
from heterogeneity.grid import Grid

_UNITS = {"dose": "Gy per proton", "dose_let": "Gy keV/um per proton"}
_WEIGHTED_UNIT = "Gy per proton, times the weighting"
_VOXEL_MAPS = ("mask", "alpha_beta_gy")


@dataclass(frozen=True, eq=False)
class Influence(SpotDoses[sparse.csc_array]):
    """Influence matrices. `compute_influence` and `read_influence` return them.

    Attributes
    ----------
    dose : scipy.sparse.csc_array
        Gy per proton. Rows are voxels in C order of [z, y, x], and columns are `spots`.
    dose_let : scipy.sparse.csc_array
        Dose × LETd in Gy·keV/µm per proton, in the same order.
    weighted : dict of str to scipy.sparse.csc_array
        Dose × the mean of each weighting, and dose × RBEmax and × RBEmin of each RBE model, per proton.
    scenarios : dict of Scenario to Influence
        The matrices of each scenario. The nominal one, which the other attributes describe, comes first.
    grid : Grid
        The dose grid.
    mask : numpy.ndarray or None
        The voxels that were kept, [z, y, x], unless all were.
    alpha_beta_gy : numpy.ndarray or None
        The α/β of each voxel, [z, y, x], if there is an RBE model.
    spots : numpy.ndarray
        A record for each spot: `beam`, `field` (its index), `energy_mev` (nominal), `x_mm`, `y_mm` and `protons`.
    protons : numpy.ndarray
        The plan's own weights, for the whole course.
    warnings : tuple of str
        Those of the plan's own dose, and any that a scenario adds.

    Examples
    --------
    >>> from dbs_plugin.analysis import read_influence
    >>> influence = read_influence("influence")  # as `dbs influence -o influence` left it
    >>> sorted(set(influence.spots["beam"].tolist()))
    [1, 2]
    """

    def write(self, directory: str | os.PathLike[str]) -> list[Path]:
        """Write a file for each matrix, spots.csv and influence.json: all of them, or none.

        Parameters
        ----------
        directory : str or path
            The folder. It is made if need be. An earlier result in it is replaced, and other files are left alone.

        Returns
        -------
        list of pathlib.Path
            The files that were written.

        Raises
        ------
        InputError
            If a file that is no part of an earlier result, or is one of the inputs, would be replaced.
        OSError
            If the folder cannot be written. It is then as it was before.

        Examples
        --------
        >>> from dbs_plugin.analysis import read_influence
        >>> sorted(path.name for path in read_influence("influence").write("copy"))
        ['dose.npz', 'dose_let.npz', 'influence.json', 'spots.csv']
        """
        layout = {"rows": "voxels", "columns": "the rows of spots.csv", "grid": grid_record(self.grid)}

        units = [*_UNITS.values(), *[_WEIGHTED_UNIT] * len(self.weighted)]

        def write_files(folder: Path) -> None:
            for index, part in enumerate((self, *self.others)):
                matrices = part.dose, part.dose_let, *part.weighted.values()
                for name, unit, matrix in zip(_file_names(self.weighted, index), units, matrices, strict=True):
                    about = json.dumps(described("influence matrix", {"unit": unit, **layout}))
                    _write_matrix(folder / name, matrix, about=np.array(about), spots=self.spots)
            if maps := {name: getattr(self, name) for name in _VOXEL_MAPS if getattr(self, name) is not None}:
                np.savez_compressed(folder / "voxels.npz", **maps)
            rows = ((column, *spot) for column, spot in enumerate(self.spots.tolist()))
            write_csv(folder / "spots.csv", "spots", ("column", *(SPOT.names or ())), rows)

        contents = {"weighted": list(self.weighted), "scenarios": list(map(asdict, self.scenarios))}
        record = {**self.record, "units": _UNITS, **layout, **contents}
        return write_folder(directory, "influence", record, write_files, self.inputs)


def _file_names(weighted: Iterable[str], scenario_index: int) -> list[str]:
    """Those of dose, of dose × LET and of the weighted matrices. Names that would make the same file get a number."""
    stems = list(_UNITS)
    for name in weighted:
        stem = "weighted_" + re.sub(r"[^a-z0-9.-]+", "_", name.lower())[:64]
        stems.append(f"{stem}+{len(stems)}" if stem in stems else stem)
    prefix = f"scenario_{scenario_index}_" if scenario_index else ""
    return [f"{prefix}{stem}.npz" for stem in stems]


def _write_matrix(path: Path, matrix: sparse.csc_array, **more: np.ndarray) -> None:
    """scipy's own file, with further arrays that `load_npz` passes over."""
    sparse.save_npz(path, matrix, compressed=False)
    with zipfile.ZipFile(path, "a") as archive:
        for name, values in more.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, values)


def compute_influence(
    study: Study,
    *,
    structures: Iterable[str] | np.ndarray | None = None,
    scenarios: Iterable[Scenario] | None = None,
    biology: Biology | None = None,
    weightings: Mapping[str, Function] | None = None,
    progress: Progress = None,
    **settings: Unpack[SettingsKeywords],
) -> Influence:
    """Compute each spot's dose and dose × LET, as sparse matrices.

    Parameters
    ----------
    study : Study
        From `load_study`. The size of the matrices grows with the number of voxels in its dose grid.
    structures : list of str or numpy.ndarray, optional
        Keep only the voxels of these structures, or of a boolean mask [z, y, x]. The other rows are then zero.
    scenarios : list of Scenario, optional
        Setup and range errors to compute as well as the nominal scenario.
    biology : Biology, optional
        Each of its RBE models adds "rbe_max_NAME" and "rbe_min_NAME" to `weighted`.
    weightings : dict of str to callable, optional
        Functions of an array of proton energies in MeV. Each adds dose × its dose-weighted mean to `weighted`.
    progress : callable, optional
        Is called with the fraction done, from 0 to 1. It may raise an exception to cancel.
    **settings
        `quality`, `dose_to`, `let_in`, `let_of` and `threads`, as for `compute_dose`.

    Returns
    -------
    Influence
        A row for each voxel, and a column for each spot.

    Raises
    ------
    InputError
        If a setting, structure or scenario is wrong, or the matrices would not fit in memory.

    Examples
    --------
    >>> from dbs_plugin import load_study
    >>> from dbs_plugin.analysis import compute_influence
    >>> study = load_study("study", machine="machine.txt", grid=10)
    >>> influence = compute_influence(study, quality="draft")
    >>> influence.dose.shape == (study.grid.voxel_count, study.spot_count)
    True
    """
    return compute_spot_doses(
        Influence, _matrices, study, structures, scenarios, biology, weightings, progress, Settings(**settings)
    )[0]


def _matrices(engine: PlanEngine, *arguments: Any) -> tuple[dict[str, Any], int]:
    matrices = engine.matrices(*arguments)
    return matrices, sum(matrix.data.nbytes + matrix.indices.nbytes for matrix in matrices.values())


def read_influence(directory: str | os.PathLike[str]) -> Influence:
    """Read influence matrices.

    Parameters
    ----------
    directory : str or path
        A folder that `Influence.write` or `dbs influence` wrote.

    Returns
    -------
    Influence
        The matrices, with their grid, spots and warnings.

    Raises
    ------
    InputError
        If a file is missing or damaged, or the files do not belong together.

    Examples
    --------
    >>> from dbs_plugin.analysis import read_influence
    >>> read_influence("influence").spots.dtype.names  # as `dbs influence -o influence` left it
    ('beam', 'field', 'energy_mev', 'x_mm', 'y_mm', 'protons')
    """
    folder = Path(directory)
    try:
        record = json.loads((folder / "influence.json").read_text(encoding="utf-8"))
        if (record["format"], record["format_version"]) != (format_name("influence"), FORMAT_VERSION):
            raise ValueError(f"its format is not version {FORMAT_VERSION} of ours")
        grid = Grid(*(tuple(record["grid"][key]) for key in ("size", "spacing_mm", "origin_mm", "direction")))
        with np.load(folder / "dose.npz") as arrays:
            spots = arrays["spots"]
        maps = _read_voxel_maps(folder, record, grid)
        names, parts = list(map(str, record.get("weighted", ()))), []
        for index, errors in enumerate(record.get("scenarios") or [{}]):
            matrices = [sparse.csc_array(sparse.load_npz(folder / name)) for name in _file_names(names, index)]
            if any(matrix.shape != (grid.voxel_count, len(spots)) for matrix in matrices):
                raise ValueError("its files do not belong together")
            weighted = dict(zip(names, matrices[2:], strict=True))
            scenario = Scenario(**{key: errors[key] for key in asdict(Scenario()) if key in errors})
            parts.append(Influence(matrices[0], matrices[1], grid, spots, record, (), weighted, *maps, scenario))
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{folder} holds no readable influence matrices: {error}.") from None
    return replace(parts[0], others=tuple(parts[1:]))


def _read_voxel_maps(folder: Path, record: Mapping[str, Any], grid: Grid) -> tuple[Any, Any]:
    if "voxels.npz" not in record.get("files", ()):
        return None, None
    with np.load(folder / "voxels.npz") as arrays:
        mask, alpha_beta_gy = map(arrays.get, _VOXEL_MAPS)
    if any(values is not None and values.shape != grid.shape for values in (mask, alpha_beta_gy)):
        raise ValueError("its files do not belong together")
    return mask, alpha_beta_gy
