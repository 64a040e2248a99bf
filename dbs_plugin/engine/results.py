"""What the engine gives back. Maps are float32, [z, y, x], on the dose grid."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class EnergyBalance:
    """Where the protons' energy went, in MeV. Each term is tallied on its own, so the remainder is a check."""

    incident_mev: float  # at the nozzle exit
    upstream_mev: float  # lost in air, range shifters and apertures, less the secondaries that come out of them
    deposited_mev: float  # in the CT, on the dose grid or not
    neutral_mev: float  # neutrons, photons and nuclear binding
    escaped_mev: float  # protons and deuterons that leave the CT or the region followed around a field
    on_grid_mev: float  # dose to medium times mass, summed over the dose grid

    @property
    def unaccounted_mev(self) -> float:
        return self.incident_mev - self.upstream_mev - self.deposited_mev - self.neutral_mev - self.escaped_mev


@dataclass(frozen=True, eq=False)
class Deposition:
    dose_gy: np.ndarray
    let_d_kev_um: np.ndarray  # 0 where no proton comes
    let_t_kev_um: np.ndarray
    proton_dose_gy: np.ndarray  # to water, from the protons that LET counts: no deuterons and no fragments
    dose_means: dict[str, np.ndarray]  # each weighting f(E), averaged over that dose: ∫Φ·S·f dE / ∫Φ·S dE
    energy: EnergyBalance
    warnings: tuple[str, ...] = ()
    beams: dict[int, Deposition] = field(default_factory=dict)  # by beam number, when asked for
    neutron_dose_gy: np.ndarray | None = None  # their part of `dose_gy`, when asked for; `energy` leaves it out
