"""Binned fluence spectra, and the dose and LET that follow from them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dbs_plugin.analysis.let import let_in_water_kev_um
from dbs_plugin.physics.constants import GY_PER_MEV_MM3

LET_EDGES_KEV_UM = np.geomspace(0.2, 100, 109)

_PARTS_OF_A_BIN = 32


@dataclass(frozen=True, eq=False)
class Spectra:
    """A spectrum in each row. A bin holds its whole content, not a density; dose and LET are those of water.

    Attributes
    ----------
    energy_edges_mev, let_edges_kev_um : numpy.ndarray
        The edges of the energy bins and of the LET bins.
    fluence_mm2, dose_gy : numpy.ndarray
        Protons per mm², and their dose, as (rows, energy bins).
    let_fluence_mm2, let_dose_gy : numpy.ndarray
        The same, as (rows, LET bins).
    proton_dose_gy, let_d_kev_um, let_t_kev_um : numpy.ndarray
        Each row's dose, and its dose-averaged and track-averaged LET.

    Examples
    --------
    >>> import numpy as np
    >>> from dbs_plugin.analysis.spectra.binned import Spectra
    >>> print(f"{Spectra(np.array([149.0, 151.0]), np.array([[1e6]])).let_d_kev_um[0]:.2f} keV/µm")
    0.54 keV/µm
    """

    energy_edges_mev: np.ndarray
    fluence_mm2: np.ndarray

    @cached_property
    def _lets_kev_um(self) -> np.ndarray:
        """The LET at even steps through each energy bin, (bins, parts)."""
        shares = (np.arange(_PARTS_OF_A_BIN) + 0.5) / _PARTS_OF_A_BIN
        return let_in_water_kev_um(self.energy_edges_mev[:-1, None] + np.diff(self.energy_edges_mev)[:, None] * shares)

    def _moment(self, power: int) -> np.ndarray:
        return self.fluence_mm2 @ (self._lets_kev_um**power).mean(1).astype(np.float32)

    def _by_let(self, power: int) -> np.ndarray:
        bins = np.digitize(self._lets_kev_um, LET_EDGES_KEV_UM[1:-1])
        shares = np.zeros((len(bins), len(LET_EDGES_KEV_UM) - 1), np.float32)
        np.add.at(shares, (np.arange(len(bins))[:, None], bins), self._lets_kev_um**power / _PARTS_OF_A_BIN)
        return self.fluence_mm2 @ shares

    @property
    def dose_gy(self) -> np.ndarray:
        """(rows, energy bins)"""
        return self.fluence_mm2 * (GY_PER_MEV_MM3 * self._lets_kev_um.mean(1)).astype(np.float32)

    @property
    def let_edges_kev_um(self) -> np.ndarray:
        return LET_EDGES_KEV_UM.copy()

    @property
    def let_fluence_mm2(self) -> np.ndarray:
        """(rows, LET bins)"""
        return self._by_let(0)

    @property
    def let_dose_gy(self) -> np.ndarray:
        """(rows, LET bins)"""
        return self._by_let(1) * GY_PER_MEV_MM3

    @property
    def proton_dose_gy(self) -> np.ndarray:
        return self._moment(1) * GY_PER_MEV_MM3

    @property
    def let_d_kev_um(self) -> np.ndarray:
        return _ratio(self._moment(2), self._moment(1))

    @property
    def let_t_kev_um(self) -> np.ndarray:
        return _ratio(self._moment(1), self._moment(0))


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)
