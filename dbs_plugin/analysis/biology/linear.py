"""α and √β of an RBE model, as matrices or operators on the spot weights.

Every model's RBEmax and RBEmin are linear in the dose means of its functions, with coefficients that depend only on the
voxel's α/β. So dose × either is a sum of the engine's matrices, with each row scaled.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from dbs_plugin.analysis.biology.rbe_models import RBEModel
from dbs_plugin.analysis.biology.weighting import LET_KEY, mean_key


def limit_doses(
    model: RBEModel, of: Mapping[str, Any], alpha_beta_gy: np.ndarray, factors: tuple[Any, Any] = (1.0, 1.0)
) -> list[Any]:
    """Dose × RBEmax and dose × RBEmin, of the same kind as the matrices in `of`, whose rows `alpha_beta_gy` follows.

    `of` is from an engine with the weightings of `Biology`. With the photons' α and √β as `factors`, the results are
    α × dose and √β × dose.
    """
    keys = [mean_key(model, function) for function in model.functions]
    parts = [of["dose"], *(of["dose_let" if key == LET_KEY and key not in of else key] for key in keys)]
    ratios_gy = _one_if_alike(np.ravel(alpha_beta_gy)).astype(float)
    at_zero = model.limits(ratios_gy, *np.zeros(len(keys)))
    at_one = [model.limits(ratios_gy, *means) for means in np.eye(len(keys))]
    found = []
    for limit, factor in enumerate(factors):
        coefficients = [at_zero[limit], *(values[limit] - at_zero[limit] for values in at_one)]
        terms = [(part, factor * own) for part, own in zip(parts, coefficients, strict=True)]
        needed = [term for term in terms if np.any(term[1])] or terms[:1]
        found.append(functools.reduce(operator.add, (_rows_scaled(*term) for term in needed)))
    return found


def _one_if_alike(values: np.ndarray) -> np.ndarray:
    return values[:1].copy() if values.min() == values.max() else values


def _rows_scaled(matrix: Any, factors: Any) -> Any:
    """`matrix` is compressed by column, dense, or an operator."""
    factors = _one_if_alike(np.array(factors, np.float32, ndmin=1))
    if sparse.issparse(matrix):
        data = matrix.data * np.broadcast_to(factors, matrix.shape[:1])[matrix.indices]
        return sparse.csc_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
    if not isinstance(matrix, LinearOperator):
        return factors[:, None] * matrix
    return LinearOperator(
        matrix.shape,
        matvec=lambda protons: factors * (matrix @ np.ravel(protons)),
        rmatvec=lambda values: matrix.rmatvec(factors * np.ravel(values)),
        dtype=matrix.dtype,
    )
