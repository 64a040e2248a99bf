"""Where a plan's energy went, and what that warns of."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dbs_plugin.engine.results import EnergyBalance
from dbs_plugin.engine.scoring.tallies import FieldEnergy

_UNSTOPPED_WARNING_SHARE = 0.02
_UNACCOUNTED_WARNING_SHARE = 0.02
_BLOCKED_WARNING_SHARE = 0.01
_OFF_GRID_WARNING_SHARE = 0.05


class FieldRecord(NamedTuple):
    beam_number: int
    sent_mev: float
    energy: FieldEnergy
    warnings: tuple[str, ...]  # of its way into the CT


def balance_of(records: Sequence[FieldRecord], on_grid_mev: float) -> EnergyBalance:
    incident_mev, energies = sum(record.sent_mev for record in records), [record.energy for record in records]
    return EnergyBalance(
        incident_mev=incident_mev,
        upstream_mev=incident_mev - sum(energy.entering for energy in energies),
        deposited_mev=sum(energy.deposited for energy in energies),
        neutral_mev=sum(energy.neutral for energy in energies),
        escaped_mev=sum(energy.escaped for energy in energies),
        on_grid_mev=on_grid_mev,
    )


def energy_warnings(records: Sequence[FieldRecord], balance: EnergyBalance, caution: float = 1.0) -> Iterator[str]:
    """`caution` makes every limit so many times stricter."""
    for number in dict.fromkeys(record.beam_number for record in records):
        own = [record for record in records if record.beam_number == number]
        entering_mev, unstopped_mev = sum(r.energy.entering for r in own), sum(r.energy.unstopped for r in own)
        if unstopped_mev * caution > _UNSTOPPED_WARNING_SHARE * entering_mev:
            share = unstopped_mev / entering_mev
            yield f"Protons of beam {number} leave the CT before they stop, with {share:.0%} of its energy."
        if entering_mev < caution * _BLOCKED_WARNING_SHARE * sum(record.sent_mev for record in own):
            yield f"Beam {number} hardly reaches the CT: it stops in its range shifters or apertures."
    if abs(balance.unaccounted_mev) * caution > _UNACCOUNTED_WARNING_SHARE * balance.incident_mev:
        yield f"The energy balance is off by {balance.unaccounted_mev / balance.incident_mev:.1%}; try a finer quality."
    if balance.on_grid_mev < (1 - _OFF_GRID_WARNING_SHARE / caution) * balance.deposited_mev:
        share = balance.on_grid_mev / balance.deposited_mev
        yield f"The dose grid holds only {share:.0%} of the energy deposited in the phantom; the rest lies beside it."
