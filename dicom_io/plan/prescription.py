"""The prescribed dose: the RT Prescription module (PS3.3 C.8.8.10), and a fraction group's share of it (C.8.8.13)."""

from __future__ import annotations

from collections.abc import Sequence

from dicom_io.errors import InputError
from dicom_io.plan.fractions import FractionGroup
from dicom_io.plan.items import Item

_REGIONS = ("SITE", "VOLUME")


def read_prescription_gy(plan: Item, groups: Sequence[FractionGroup]) -> float | None:
    """For the fractions of `groups`, or None if the plan does not say. No dose depends on it, so it refuses no plan."""
    try:
        return _prescription_gy(plan, groups)
    except InputError:
        plan.warn("its prescription cannot be read, and is left out; --prescription gives one for a report")
        return None


def _prescription_gy(plan: Item, groups: Sequence[FractionGroup]) -> float | None:
    targets = [one for one in plan.items("DoseReferenceSequence") if one.term("DoseReferenceType") == "TARGET"]
    items = {item.number("FractionGroupNumber"): item for item in plan.items("FractionGroupSequence")}
    shares = {group.number: _share(group, items.get(group.number)) for group in groups}
    own_gy = [_group_gy(items[number], targets) if number in items else None for number in shares]
    if all(own_gy):
        return sum(dose_gy * share for dose_gy, share in zip(own_gy, shares.values(), strict=True) if dose_gy)
    whole_gy = _highest_gy([(target, target) for target in targets])
    if whole_gy is None or len(groups) < len(items):  # one group's part of the whole is not known
        return None
    return whole_gy * min(shares.values())


def _share(group: FractionGroup, item: Item | None) -> float:
    """Of the group's planned fractions. Only a single group can have another number than planned."""
    planned = item.number("NumberOfFractionsPlanned") if item else None
    return group.fractions / planned if planned and planned > 0 else 1.0


def _group_gy(group: Item, targets: Sequence[Item]) -> float | None:
    by_number = {target.number("DoseReferenceNumber"): target for target in targets}
    own = {one.number("ReferencedDoseReferenceNumber"): one for one in group.items("ReferencedDoseReferenceSequence")}
    return _highest_gy([(by_number[number], one) for number, one in own.items() if number in by_number])


def _highest_gy(stated: Sequence[tuple[Item, Item]]) -> float | None:
    """Of pairs of a target and the item with its dose.

    A site or a volume comes before a point, for which planning systems write the dose that they computed there.
    """
    found = [
        (target.term("DoseReferenceStructureType") in _REGIONS, dose_gy)
        for target, item in stated
        if (dose_gy := item.number("TargetPrescriptionDose") or 0) > 0
    ]
    return max(found)[1] if found else None
