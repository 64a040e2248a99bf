"""Taking the negative bins out of tallied spectra."""

import numpy as np

from dbs_plugin.analysis.spectra.binned import Spectra
from heterogeneity.compiled import compiled


def settled(edges_mev: np.ndarray, fluence_mm2: np.ndarray) -> Spectra:
    """Spectra with no negative bin, and the same dose and LETd.

    The engine's interpolation undershoots a little beside a sharp edge, and clipping that would add dose.
    """
    spectra = Spectra(edges_mev, fluence_mm2.copy())
    track_kev_um = spectra._lets_kev_um.mean(1)
    _settle(spectra.fluence_mm2, track_kev_um, (spectra._lets_kev_um**2).mean(1) / track_kev_um)
    return spectra


@compiled(nogil=True)
def _settle(fluence_mm2: np.ndarray, track_kev_um: np.ndarray, dose_kev_um: np.ndarray) -> None:
    doses, sums = np.empty(len(track_kev_um)), np.empty(len(track_kev_um))
    for row in fluence_mm2:
        lowest, dose_let = 0.0, 0.0
        for i in range(len(row)):
            doses[i] = row[i] * track_kev_um[i]
            lowest, dose_let = min(lowest, doses[i]), dose_let + doses[i] * dose_kev_um[i]
        if lowest < 0:
            _even(doses, sums)
            _tilt(doses, dose_kev_um, dose_let)
            for i in range(len(row)):
                row[i] = doses[i] / track_kev_um[i]


@compiled(nogil=True)
def _even(doses: np.ndarray, sums: np.ndarray) -> None:
    """The nearest bins make up for a negative one: the running sum becomes the mean of its monotone envelopes."""
    summed = 0.0
    for i in range(len(doses)):
        summed += doses[i]
        sums[i] = summed
    whole = lower = max(summed, 0.0)
    for i in range(len(doses) - 1, -1, -1):
        doses[i] = lower = max(min(lower, sums[i]), 0.0)
    upper = before = 0.0
    for i in range(len(doses)):
        upper = min(max(upper, sums[i]), whole)
        mean = (upper + doses[i]) / 2
        doses[i], before = mean - before, mean


@compiled(nogil=True)
def _tilt(doses: np.ndarray, lets_kev_um: np.ndarray, dose_let: float) -> None:
    """Multiply by a straight line in LET that keeps the sum and restores dose × LET, as far as signs allow."""
    dose = first = second = 0.0
    for i in range(len(doses)):
        dose, first = dose + doses[i], first + doses[i] * lets_kev_um[i]
    mean_kev_um = first / dose if dose > 0 else 0.0
    for i in range(len(doses)):
        second += doses[i] * (lets_kev_um[i] - mean_kev_um) ** 2
    slope, deepest = (dose_let - first) / second if second > 0 else 0.0, 1.0
    for i in range(len(doses)):
        deepest = max(deepest, -slope * (lets_kev_um[i] - mean_kev_um) * (doses[i] > 0))
    for i in range(len(doses)):
        doses[i] *= max(1 + slope * (lets_kev_um[i] - mean_kev_um) / deepest, 0.0)
