"""The mean over the cycle, against doses that need no deformation."""

import numpy as np
import pytest
import SimpleITK as sitk
import thorax
import treatment_files
from support.moving_tank import CENTRE_MM, DRAFT, GRID, ball, displacement, plan, worst

from dbs_plugin import InputError, compute_dose
from dbs_plugin.delivery import accumulate_dose, compute_motion
from dbs_plugin.job.sample import sample_directory
from dicom_io.registration.deformable import deformation_of_image, image_of_deformation
from heterogeneity.deformation import Deformation
from heterogeneity.grid import centres_of

AT_REST = {"50%": displacement((0, 0, 0))}
SAMPLE = sample_directory()


def test_equal_phases_give_the_static_dose_even_with_our_own_registration():
    static = compute_dose(ball(), plan(), **DRAFT).deposition
    mean = compute_motion([ball()] * 3, plan(), **DRAFT).result.deposition
    lit = static.dose_gy > 1e-4 * static.dose_gy.max()
    for name in ("dose_gy", "let_d_kev_um", "let_t_kev_um"):
        assert worst(getattr(mean, name)[lit], getattr(static, name)[lit]) < 1e-3


@pytest.mark.parametrize("mapping", ["energy", "dose"])
def test_a_phase_that_is_moved_rigidly_gives_the_dose_of_a_moved_isocentre(mapping):
    shift_mm = np.array([6.0, 0, -3.0])
    options = {"deformations": {"50%": displacement(shift_mm)}, "mapping": mapping, "gate": (50, 50)}
    mean = compute_motion([ball(), ball(shift_mm)], plan(), **options, **DRAFT).result.deposition
    moved = compute_dose(ball(), plan(isocenter_mm=CENTRE_MM - shift_mm), **DRAFT).deposition
    assert worst(mean.dose_gy, moved.dose_gy) < 0.005
    assert worst(compute_dose(ball(), plan(), **DRAFT).deposition.dose_gy, moved.dose_gy) > 0.2


def test_let_d_adds_by_dose_and_let_t_by_fluence():
    images = [ball(lung_hu=-700), ball(lung_hu=-300)]
    a, b = (compute_dose(image, plan(), **DRAFT).deposition for image in images)
    found = accumulate_dose(
        images,
        plan(fractions=4, protons=5e7),
        fractions_on={1: 1, 2: 3},
        deformations={2: displacement((0, 0, 0))},
        **DRAFT,
    )
    summed, at = found.result.deposition, np.s_[13, 8:18, 13]
    doses = np.array([0.25 * a.proton_dose_gy[at], 0.75 * b.proton_dose_gy[at]])
    let_d, let_t = (np.array([getattr(one, name)[at] for one in (a, b)]) for name in ("let_d_kev_um", "let_t_kev_um"))
    assert summed.dose_gy[at] == pytest.approx(0.25 * a.dose_gy[at] + 0.75 * b.dose_gy[at], rel=1e-3)
    assert summed.let_d_kev_um[at] == pytest.approx(np.average(let_d, 0, doses), rel=1e-3)
    assert summed.let_t_kev_um[at] == pytest.approx(np.average(let_t, 0, doses / let_t), rel=1e-3)
    assert abs(np.average(let_t, 0, doses) / summed.let_t_kev_um[at] - 1).max() > 0.05  # the two rules do differ here


def test_half_a_voxel_of_lung_and_half_of_tissue_share_their_energy():
    other = compute_dose(ball(), plan(), **DRAFT)
    dose, mass = other.deposition.dose_gy[13, 23:25, 13], other.study.phantom.density_g_cm3()[13, 23:25, 13]
    options = {"deformations": {"50%": displacement((0, 1.5, 0))}, "gate": (50, 50), **DRAFT}
    for mapping, weights in (("energy", mass), ("dose", None)):
        mean = compute_motion([ball(), ball()], plan(), mapping=mapping, **options).result.deposition
        assert mean.dose_gy[13, 23, 13] == pytest.approx(np.average(dose, weights=weights), rel=1e-3)
    assert abs(np.average(dose, weights=mass) / dose.mean() - 1) > 0.01


@pytest.fixture(scope="module")
def sample():
    inputs = SAMPLE / "breathing" / "phase_00.mha", SAMPLE / "breathing" / "phase_50.mha", SAMPLE / "study" / "RP.dcm"
    options = {"machine": SAMPLE / "machine.txt", "calibration": SAMPLE / "calibration.csv", "quality": "draft"}
    return inputs, options


def test_the_energy_of_a_breathing_thorax_is_conserved(sample):
    inputs, options = sample
    known = Deformation(thorax.GRID, treatment_files.displacement_mm(centres_of(thorax.GRID), 50).astype(np.float32))
    found = compute_motion(
        *inputs, deformations={"50": image_of_deformation(known)}, gate=(40, 60), grid="ct", **options
    )
    there = compute_dose(*inputs[1:], grid="ct", **options)
    energies = [
        (one.deposition.dose_gy * one.study.phantom.density_g_cm3()).sum(dtype=float) for one in (found.result, there)
    ]
    assert energies[0] == pytest.approx(energies[1], rel=0.005)
    quality = found.images[0].quality
    assert quality.energy_percent == pytest.approx(100, abs=0.5)
    assert (quality.largest_motion_mm, quality.folded_percent) == (pytest.approx(109**0.5, abs=0.1), 0)


def test_our_registration_finds_the_known_motion_of_the_target_and_is_found_again(sample, tmp_path):
    inputs, options = sample
    found = compute_motion(*inputs, grid=5, **options)
    points_mm = centres_of(thorax.GRID)[thorax.TARGET.level(centres_of(thorax.GRID)) < 1]
    moved_mm = deformation_of_image(found.displacement("50%"), "")(points_mm) - points_mm
    assert np.linalg.norm(moved_mm - treatment_files.displacement_mm(points_mm, 50), axis=1).mean() < 1
    assert not [warning for warning in found.warnings if "deformation" in warning]

    found.write(tmp_path)
    again = compute_motion(*inputs, tmp_path / "deformation_50.mha", grid=5, **options)
    assert again.images[1].deformation == "given"
    assert worst(again.result.deposition.dose_gy, found.result.deposition.dose_gy) < 1e-5


@pytest.mark.parametrize(
    ("vectors_mm", "said"),
    [
        (lambda points_mm: 0 * points_mm + (9, 0, 0), "meets another tissue"),
        (lambda points_mm: 8 * np.sin(points_mm / 4) * (1, 0, 0), "folds in"),
        (lambda points_mm: np.where(points_mm[..., 1:2] > 40, np.nan, 0 * points_mm), "is not given in"),
    ],
    ids=["wrong", "folded", "cut short"],
)
def test_a_poor_deformation_is_named(vectors_mm, said):
    given = {"50%": displacement(vectors_mm(centres_of(GRID)))}
    warnings = compute_motion([ball(lung_hu=-800)] * 2, plan(), deformations=given, **DRAFT).warnings
    assert any(f"deformation to 50% {said}" in warning for warning in warnings)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"reference": "30%"}, "no one image is called so; there are 0%, 50%"),
        ({"gate": (10, 30)}, "with a phase of the CT in it"),
        ({"courses": 3}, "needs --period or --trace"),
        ({"period": 4000}, "give times in seconds"),
        ({"let_in": "medium"}, "cannot be summed"),
        ({"deformations": {"0%": displacement((1, 0, 0))}}, "is the reference"),
        ({"deformations": {"50%": sitk.Image([4, 4, 4], sitk.sitkFloat32)}}, "three values"),
    ],
)
def test_refusals(options, said):
    with pytest.raises(InputError, match=said):
        compute_motion([ball()] * 2, plan(), **options, **DRAFT)


def test_the_fractions_of_all_the_days_must_be_the_plans():
    with pytest.raises(InputError, match="add up to the plan's 4 fractions"):
        accumulate_dose([ball()] * 2, plan(fractions=4), fractions_on={1: 1, 2: 2}, **DRAFT)
