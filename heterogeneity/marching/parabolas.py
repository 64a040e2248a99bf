"""Along the beam, a smooth field is read from the parabola that has the means of three neighbouring planes.

The planes differ in thickness, and weights for even ones would leave a ripple where the thickness changes.
"""

import numpy as np


def parabola_terms(edges_mm: np.ndarray) -> np.ndarray:
    """[plane, (the one before, the one after), term]: the neighbours' weights in the parabola's mean over a box.

    The three terms multiply 1, the mean of the distance from the plane's centre, and the mean of its square.
    """
    own_mm = np.diff(edges_mm)
    neighbours_mm = np.stack([np.append(own_mm[0], own_mm[:-1]), np.append(own_mm[1:], own_mm[-1])])
    gaps_mm = (neighbours_mm + own_mm) / 2
    squares_mm2 = gaps_mm**2 + (neighbours_mm**2 - own_mm**2) / 12
    terms = gaps_mm[::-1] * -(own_mm**2 / 12), squares_mm2[::-1] * [[-1], [1]], gaps_mm[::-1]
    return (np.array(terms) / np.sum(gaps_mm * squares_mm2[::-1], axis=0)).T


def thin_plane_weights(thick_mm: np.ndarray, thin_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The thick plane that holds each thin one, and [thin plane, (before, own, after)]: the weights of its mean.

    Both are given by their faces. The thin planes of a thick one add up to it.
    """
    own = np.searchsorted(thick_mm[1:-1], (thin_mm[1:] + thin_mm[:-1]) / 2)
    return own, parabola_weights(thick_mm, own, thin_mm)


def parabola_weights(thick_mm: np.ndarray, own: np.ndarray, thin_mm: np.ndarray) -> np.ndarray:
    """[thin plane, (before, own, after)]: the weights of its mean, in the parabola about the thick plane in `own`."""
    off_mm = (thin_mm[1:] + thin_mm[:-1] - thick_mm[own] - thick_mm[own + 1]) / 2
    moments = np.array([np.ones(len(own)), off_mm, off_mm**2 + np.diff(thin_mm) ** 2 / 12])
    before, after = np.einsum("pnt,tp->np", parabola_terms(thick_mm)[own], moments)
    return np.column_stack([before, 1 - before - after, after])
