import pytest
from support.plan_builder import change, fraction_group, ion_beam, ion_plan, item, read_back


def reference(number, dose_gy, kind="SITE", role="TARGET"):
    return item(
        DoseReferenceNumber=number,
        DoseReferenceStructureType=kind,
        DoseReferenceType=role,
        TargetPrescriptionDose=dose_gy,
    )


def prescribed(*references):
    return change(ion_plan(fractions=30), DoseReferenceSequence=list(references))


@pytest.mark.parametrize(
    ("references", "expected_gy"),
    [
        ((), None),
        ((reference(1, 54), reference(2, 66, "VOLUME")), 66),
        ((reference(1, 61.3, "COORDINATES"), reference(2, 60)), 60),
        ((reference(1, 61.3, "COORDINATES"), reference(2, None)), 61.3),
        ((reference(1, 45, role="ORGAN_AT_RISK"), reference(2, 0)), None),
    ],
)
def test_the_highest_prescription_to_a_region_comes_first(references, expected_gy):
    assert read_back(prescribed(*references)).prescription_gy == pytest.approx(expected_gy)


def test_it_follows_the_fractions_that_are_computed():
    assert read_back(prescribed(reference(1, 60)), fractions="3").prescription_gy == pytest.approx(6)


def test_a_fraction_group_has_only_the_part_that_the_plan_gives_it():
    plan = change(ion_plan(ion_beam(), ion_beam(number=2)), DoseReferenceSequence=[reference(1, 70)])
    plan.FractionGroupSequence = groups = [fraction_group({1: 16}, 25), fraction_group({2: 16}, 5, number=2)]
    assert read_back(plan).prescription_gy == pytest.approx(70)
    assert read_back(plan, fraction_group="2").prescription_gy is None
    for group, dose_gy in zip(groups, (50, 20), strict=True):
        group.ReferencedDoseReferenceSequence = [item(ReferencedDoseReferenceNumber=1, TargetPrescriptionDose=dose_gy)]
    assert read_back(plan).prescription_gy == pytest.approx(70)
    assert read_back(plan, fraction_group="2").prescription_gy == pytest.approx(20)
    assert read_back(plan, fraction_group="2", fractions="1").prescription_gy == pytest.approx(4)


def test_a_damaged_prescription_is_named_and_refuses_no_plan():
    plan = read_back(prescribed(reference(1, [60, 66])))
    assert plan.prescription_gy is None
    assert any("prescription cannot be read" in warning for warning in plan.warnings)
