"""Legs of three thick planes, which rays far from their Bragg peak cross in three steps.

Such rays have a tally of their own. A ray keeps to it for a whole leg, so within a leg it is smooth along the beam, and
the parabola with its three means gives the mean in each thin plane.
"""

from typing import NamedTuple

import numpy as np

from heterogeneity.marching.fan import PROPERTIES, ROUNDING_MM, Matter, SampledFan, aligned_zeros
from heterogeneity.marching.parabolas import parabola_weights
from heterogeneity.marching.simd import WIDTH, at_least, leaf_kernel, load, splat, store

THICK_PER_LEG = 3
# Water-equivalent, from the end of a leg to the end of the range. Depth dose is nearly a parabola over a leg that ends
# before the first, or its own length. A ray comes within the second only by meeting the densest matter all the way.
_USUAL_APPROACH_MM, _LEAST_APPROACH_MM = 15.0, 6.0


class Legs(NamedTuple):
    thin_starts: np.ndarray  # each leg's first thin plane, and last the plane at which the legs end
    clearances_mm: np.ndarray  # the residual range that a ray needs at a leg's start
    weights: np.ndarray  # [thin plane, thick plane of its leg]


NO_LEGS = Legs(np.zeros(1, np.int64), np.zeros(0), np.zeros((0, THICK_PER_LEG), np.float32))


def legs_of(thin_mm: np.ndarray, thick_mm: np.ndarray, highest_stopping: np.ndarray) -> Legs:
    """From the faces of both kinds of plane, and the highest stopping power ratio in each thick one."""
    count = (len(thick_mm) - 1) // THICK_PER_LEG
    faces_mm = thick_mm[THICK_PER_LEG * np.arange(count)[:, None] + np.arange(THICK_PER_LEG + 1)]
    starts = np.searchsorted(thin_mm, thick_mm[: THICK_PER_LEG * count + 1 : THICK_PER_LEG] - ROUNDING_MM)
    most_mm = np.sum(
        np.diff(faces_mm) * highest_stopping[: THICK_PER_LEG * count].reshape(count, THICK_PER_LEG), axis=1
    )
    usual_mm = np.minimum(most_mm, faces_mm[:, -1] - faces_mm[:, 0])

    # A leg's parabola is that about its middle plane.
    middles = THICK_PER_LEG * np.repeat(np.arange(count), np.diff(starts)) + 1
    weights = parabola_weights(thick_mm, middles, thin_mm[: len(middles) + 1]).astype(np.float32)
    return Legs(
        starts, np.maximum(usual_mm + np.maximum(usual_mm, _USUAL_APPROACH_MM), most_mm + _LEAST_APPROACH_MM), weights
    )


def thickened(thin: SampledFan, thick_mm: np.ndarray) -> SampledFan:
    """The same fan with thicker planes, whose cells `fill_thick_planes` is yet to fill."""
    cells = aligned_zeros(len(thick_mm) - 1, *thin.matter.cells.shape[1:])
    return SampledFan(thin.fan._replace(edges_mm=thick_mm), Matter(cells, *thin.matter[1:]))


def fill_thick_planes(thin: SampledFan, thick: SampledFan, planes: range) -> np.ndarray:
    """Give some thick planes the means of their thin ones, and return the highest first property in each."""
    starts, highest = (
        np.searchsorted(thin.fan.edges_mm, thick.fan.edges_mm - ROUNDING_MM),
        np.empty((len(planes), WIDTH), np.float32),
    )
    _average_planes(thin.matter.cells, thin.fan.edges_mm, starts, planes.start, thick.matter.cells, highest)
    return highest[:, ::PROPERTIES].max(axis=1)


@leaf_kernel
def _average_planes(
    thin: np.ndarray, thin_mm: np.ndarray, starts: np.ndarray, first: int, thick: np.ndarray, highest: np.ndarray
) -> None:
    size = thin.size // len(thin)
    for plane in range(first, first + len(highest)):
        per_mm, top = 1 / (thin_mm[starts[plane + 1]] - thin_mm[starts[plane]]), splat(0)
        for start in range(0, size, WIDTH):
            at, mean = min(start, size - WIDTH), splat(0)
            for own in range(starts[plane], starts[plane + 1]):
                mean += load(thin, own * size + at) * ((thin_mm[own + 1] - thin_mm[own]) * per_mm)
            store(thick, plane * size + at, mean)
            top = at_least(top, mean)
        store(highest, (plane - first) * WIDTH, top)
