"""The pages in a real browser: the values that the viewer shows, and what its planes and the pictures paint."""

import base64
import importlib.util
import json
import re
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
from support.analysis_maps import box_structures, centred_grid, run_dbs, sampled
from support.analysis_sample import icru_let_kev_um
from support.analysis_tank import FLUENCE_MM2, tank
from support.browser import Opened, chromium, pixels_of, programs
from support.host_tools import require_host

from dbs_plugin.analysis import Biology, compare, write_report
from dbs_plugin.analysis.report.viewer import packing, spectra
from dicom_io.plan import Plan
from heterogeneity.grid import Grid

NAMES = ["</script><script>alert(1)</script>", "<!--<script>", '"><img src=x onerror=alert(1)>', "脳幹", "جذع الدماغ"]
HALF_MM = np.array([60, 40, 50])  # of the block of water
WATER_GREY = 255 * 1000 / 1800  # in the first window, from −1000 to 800 HU
AXIAL, CORONAL, SAGITTAL = range(3)
GREEN_95, YELLOW_BEAM, RED_OUTLINE = (77, 255, 77), (255, 214, 51), (255, 10, 0)


def block_hu(points_mm):
    """Water with a cavity, and bone that is left, anterior and superior."""
    is_bone = np.all(np.abs(points_mm - (40, -28, 20)) < (8, 6, 24), -1)
    is_cavity = np.all(np.abs(points_mm - (-44, 0, 0)) < 6, -1)
    return np.select([is_bone, is_cavity, np.all(np.abs(points_mm) < HALF_MM, -1)], [700, -1000, 0], -1000)


def ramp_gy(points_mm):
    """A band through the block and the air beside it."""
    x, y, z = np.moveaxis(points_mm, -1, 0)
    return (50 + 0.25 * x + 0.05 * z) * (np.abs(y) < 16)


def evaluated_gy(points_mm):
    """3 Gy too high on the patient's right."""
    return ramp_gy(points_mm) + 3 * (points_mm[..., 0] < -16) * (np.abs(points_mm[..., 1]) < 16)


@pytest.fixture(scope="module")
def driver():
    require_host(importlib.util.find_spec("selenium") and programs(), "Chromium, its driver or Selenium")
    with chromium() as found:
        yield found


@pytest.fixture(scope="module")
def block(tmp_path_factory):
    """A comparison of maps that are formulas. The evaluated one is stored with x and y swapped, and z reversed."""
    folder, grid = tmp_path_factory.mktemp("block"), centred_grid((41, 21, 31), (4.0, 4.0, 4.0))
    turned = Grid((21, 41, 31), (4.0, 4.0, 4.0), (-80, -40, 60), (0, 1, 0, 1, 0, 0, 0, 0, -1))
    sitk.WriteImage(sampled(centred_grid((80, 60, 60), (2.0, 2.0, 2.0)), block_hu).image, folder / "ct.mha")
    sitk.WriteImage(sampled(grid, ramp_gy).image, folder / "a.mha")
    sitk.WriteImage(sampled(turned, evaluated_gy).image, folder / "b.mha")
    box_structures(folder, {"Box": (-10, 10)})
    options = "--gamma", "2/1", "--normalise", 50, "--prescription", 60, "--structures", folder / "RS.dcm"
    run_dbs(
        "compare", folder / "a.mha", folder / "b.mha", "-o", folder, "--report", "--ct", folder / "ct.mha", *options
    )
    return folder / "comparison.html"


@pytest.fixture(scope="module")
def computed(tmp_path_factory):
    folder, study = tmp_path_factory.mktemp("tank"), tank()
    fields = (replace(study.fields[0], name=NAMES[0], isocenter_mm=np.array([0, 60.5, 0])),)
    plan = replace(Plan.from_fields(fields, 2, label=NAMES[0]), prescription_per_fraction_gy=2.2)
    structures = box_structures(folder, {name: (-14 + 4 * index, 6) for index, name in enumerate(NAMES)})
    result = Biology("constant").compute(
        replace(study, fields=fields, plan=plan, structures=structures), quality="draft"
    )
    comparison = compare(result.physical, result.physical, scale_a=1.02, criteria=[(3, 3)])
    write_report(folder / "report.html", result, comparison=comparison)
    return folder / "report.html", result.physical


def number(text):
    return float(text.split()[0])


class Ruler:
    """From mm to a picture's pixels, by where the block's water shows in it."""

    def __init__(self, pixels, plane=AXIAL):
        is_water = np.abs(pixels - WATER_GREY).max(-1) < 12
        self.pixels, self.axes = pixels, [(0, 1), (0, 2), (1, 2)][plane]
        self.ends = [np.flatnonzero(is_water.mean(axis) > 0.1)[[0, -1]] for axis in (0, 1)]
        if plane != AXIAL:  # superior is up
            self.ends[1] = self.ends[1][::-1]
        self.per_mm = np.ptp(self.ends[0]) / (2 * HALF_MM[self.axes[0]])

    def place(self, *point_mm):
        shares = (np.array(point_mm) / HALF_MM[list(self.axes)] + 1) / 2
        return [round(low + share * (high - low)) for share, (low, high) in zip(shares, self.ends, strict=True)]

    def colour(self, *point_mm):
        column, row = self.place(*point_mm)
        return self.pixels[row, column]

    def nearest_mm(self, colour, upward_mm, from_mm, to_mm):
        """Where along a row a colour is best matched, and how far off it is there."""
        places_mm = np.arange(from_mm, to_mm, 0.1)
        misses = [np.abs(self.colour(mm, upward_mm) - colour).max() for mm in places_mm]
        return places_mm[np.argmin(misses)], min(misses)


def is_painted(colour):
    return np.ptp(colour) > 30


def axial_picture(page, source, label):
    if source == "viewer":
        page.choose("map", label)
        return page.pixels(AXIAL)
    return pixels_of(page.one(f'img[alt^="{label}. Axial"]').get_attribute("src"))


def centred(driver, block, source):
    """The page, and the z of its axial plane."""
    page = Opened(driver, block, scripts=source == "viewer")
    if source == "viewer":
        page.go_to((0, 30, 0))
        return page, 0
    return page, float(re.search(r"z = (\S+)", page.one('img[alt*="Axial"]').get_attribute("alt"))[1])


def test_values_are_those_of_the_formulas(driver, block):
    page = Opened(driver, block)
    page.go_to((-32, 8, 20))
    assert page.values() == {
        "Voxel at x, y, z (mm)": "-32.0, 8.0, 20.0",
        "Reference A": "43.00 (71.7%)",
        "Evaluated B": "46.00 (76.7%)",
        "Evaluated − reference": "3.000",
        "Gamma, 2%/1 mm global": "2.000",
        "CT (HU)": "0",
        "Inside": "–",
    }
    page.go_to((5, -3, -7))
    assert list(page.values().values()) == [
        *("4.0, -4.0, -8.0", "50.60 (84.3%)", "50.60 (84.3%)", "0.000", "0.000", "0", "Box")
    ]
    page.go_to((69, 31, 1))
    assert list(page.values().values())[-3:] == ["–", "-1000", "the air around the patient"]


@pytest.mark.parametrize(
    ("plane", "bone_mm", "mirrored_mm"),
    [(AXIAL, (40, -28), (-40, -28)), (CORONAL, (40, 30), (40, -30)), (SAGITTAL, (-28, 30), (28, 30))],
)
def test_the_cursor_reads_the_anatomy_that_is_drawn_under_it(driver, block, plane, bone_mm, mirrored_mm):
    page = Opened(driver, block)
    page.go_to((41, -27, 1))
    ruler = Ruler(page.pixels(plane), plane)
    for point_mm, hu in ((bone_mm, 700), (mirrored_mm, 0)):
        assert ruler.colour(*point_mm) == pytest.approx(255 * (hu + 1000) / 1800, abs=2)
        page.point_at(plane, *ruler.place(*point_mm))
        assert page.values()["CT (HU)"] == str(hu)
        voxel_mm = np.array(page.values()["Voxel at x, y, z (mm)"].split(","), float)
        assert voxel_mm[list(ruler.axes)] == pytest.approx(point_mm, abs=2.5)


def test_scrolling_windowing_and_switching(driver, block):
    from selenium.webdriver import ActionChains, Keys
    from selenium.webdriver.common.actions.wheel_input import ScrollOrigin

    page = Opened(driver, block)
    page.go_to((31, 31, 1))
    for canvas, axis in zip(page.all("#viewer .planes canvas"), "zyx", strict=True):
        before_mm = float(page.one(f"#at-{axis}").get_property("value"))
        ActionChains(driver).scroll_from_origin(ScrollOrigin.from_element(canvas), 0, -100).perform()
        canvas.send_keys(Keys.ARROW_UP)
        canvas.find_element("xpath", "following-sibling::input").send_keys(Keys.ARROW_RIGHT)
        page.settle()
        assert float(page.one(f"#at-{axis}").get_property("value")) == before_mm + 3 * 2  # slices of 2 mm
    ruler = Ruler(page.pixels(AXIAL))
    page.choose("window", "Soft tissue")
    ruler.pixels = page.pixels(AXIAL)
    assert ruler.colour(0, 28) == pytest.approx(255 * 160 / 400, abs=1)  # from −160 to 240 HU
    page.type("level", 100)
    ruler.pixels = page.pixels(AXIAL)
    assert ruler.colour(0, 28) == pytest.approx(255 * 100 / 400, abs=1)
    assert ruler.nearest_mm(RED_OUTLINE, 0, 0, 20)[1] < 40
    page.one("#structures input").click()
    page.settle()
    ruler.pixels = page.pixels(AXIAL)
    assert ruler.nearest_mm(RED_OUTLINE, 0, 0, 20)[1] > 70


@pytest.mark.parametrize("source", ["viewer", "picture"])
def test_maps_are_drawn_as_a_planning_system_draws_them(driver, block, source):
    page, z_mm = centred(driver, block, source)
    ruler = Ruler(axial_picture(page, source, "Reference A"))
    x_mm, miss = ruler.nearest_mm(GREEN_95, -6, 12, 55)
    assert miss < 70 and ramp_gy(np.array([x_mm, -6, z_mm])) == pytest.approx(0.95 * 60, abs=0.3)
    assert is_painted(ruler.colour(56, 6)) and is_painted(ruler.colour(-44, 3))  # water, and the cavity
    assert ruler.colour(65, 8).max() < 10  # the air beside it, which has dose too

    bottom_right = ruler.pixels[-len(ruler.pixels) // 16 :, ruler.pixels.shape[1] * 6 // 10 :]
    bar = np.flatnonzero((bottom_right.min(-1) > 200).any(0))
    assert np.ptp(bar) / ruler.per_mm == pytest.approx(20, abs=1)

    gamma = Ruler(axial_picture(page, source, "Gamma, 2%/1 mm global"))
    (red, _, blue), (passing_red, _, passing_blue) = gamma.colour(-28, 6), gamma.colour(28, 6)
    assert red > blue + 80 and passing_blue > passing_red + 30
    if source == "viewer":
        assert gamma.nearest_mm(RED_OUTLINE, 0, 2, 20)[0] == pytest.approx(10, abs=0.7)


def test_the_dose_page_shows_the_results_values(driver, computed):
    path, result = computed
    page, maps = Opened(driver, path), result.deposition
    for x_mm, y_mm, z_mm in ((4, 5.5, -8), (-16, 75.5, 0)):
        voxel = round(z_mm / 4) + 10, int(y_mm), round(x_mm / 4) + 10
        page.go_to((x_mm, y_mm, z_mm))
        shown, dose_gy = page.values(), float(maps.dose_gy[voxel])
        expected = {
            "Dose to medium (Gy)": dose_gy,
            "LETd (keV/µm)": maps.let_d_kev_um[voxel],
            "Dose × RBE, 1.1, in Gy(RBE)": 1.1 * dose_gy,
            "Reference A (Gy)": 1.02 * dose_gy,
            "Evaluated − reference (Gy)": -0.02 * dose_gy,
        }
        for name, value in expected.items():
            decimals = len(shown[name].split()[0].partition(".")[2])
            assert decimals >= 2 and number(shown[name]) == pytest.approx(value, abs=10.0**-decimals)
        assert 0 < number(shown["Gamma, 3%/3 mm global"]) <= 2 / 3
        for name in ("Dose to medium (Gy)", "Dose × RBE, 1.1, in Gy(RBE)"):  # 4.4 Gy(RBE) are 4 Gy
            assert float(re.search(r"\((.*)%", shown[name])[1]) == pytest.approx(100 * dose_gy / 4, abs=0.06)


def spectrum_figures(page):
    text = page.one("#spectrum-figures").text
    return map(float, re.fullmatch(r"Fluence (\S+) protons/mm², mean energy (\S+) MeV, .* (\S+) keV/µm", text).groups())


def test_a_click_shows_the_voxels_spectrum(driver, computed):
    path, result = computed
    page = Opened(driver, path)
    page.go_to((0, 0.5, 0))
    fluence_mm2, mean_mev, _ = spectrum_figures(page)
    assert fluence_mm2 == pytest.approx(FLUENCE_MM2, rel=0.02)
    assert mean_mev == pytest.approx(100 - 0.5 * icru_let_kev_um(100), abs=2)  # the bins there are 4 MeV wide
    plot = "return document.querySelector('#spectrum canvas').toDataURL()"
    at_surface = driver.execute_script(plot)

    height, width, _ = page.pixels(AXIAL).shape
    page.point_at(AXIAL, width / 2, height * 0.66, click=True)
    depth_mm = float(page.values()["Voxel at x, y, z (mm)"].split(",")[1])
    _, mean_mev, let_kev_um = spectrum_figures(page)
    energies_mev = np.arange(100, 5, -0.1)
    slowed_mev = np.interp(depth_mm, np.cumsum(0.1 / icru_let_kev_um(energies_mev)), energies_mev)
    assert 65 < depth_mm < 74 and mean_mev == pytest.approx(slowed_mev, rel=0.05)
    assert let_kev_um == pytest.approx(result.deposition.let_d_kev_um[10, int(depth_mm), 10], rel=0.03)
    assert driver.execute_script(plot) != at_surface

    page.go_to((0, 95, 0))  # beyond the range
    assert page.one("#no-spectrum").is_displayed() and not page.one("#spectrum").is_displayed()


@pytest.mark.parametrize("source", ["viewer", "picture"])
def test_the_beam_is_drawn_from_its_side_to_the_isocentre(driver, computed, source):
    page = Opened(driver, computed[0], scripts=source == "viewer")
    pixels = axial_picture(page, source, "LETd (keV/µm)")
    height, width, _ = pixels.shape
    middle = pixels[:, width // 2 - 3 : width // 2 + 4]
    rows_mm = np.flatnonzero((np.abs(middle - YELLOW_BEAM).max(-1) < 45).any(1)) / height * 130 - 15  # 15 mm of margin
    assert rows_mm.min() < 0 and rows_mm[rows_mm < 70].max() == pytest.approx(60.5 + 2, abs=1.5)  # and the mark's arm


def test_names_stay_text_and_nothing_is_fetched(driver, computed):
    for log in ("browser", "performance"):
        driver.get_log(log)
    page = Opened(driver, computed[0])
    assert [label.text for label in page.all("#structures label")] == NAMES
    page.go_to((4, 5.5, 0))
    assert page.values()["Inside"] == ", ".join(NAMES)
    page.go_to((-8, 5.5, 0))
    assert page.values()["Inside"] == ", ".join(NAMES[:2])
    assert len(page.all("script")) == 2
    assert [entry["message"] for entry in driver.get_log("browser") if entry["level"] == "SEVERE"] == []
    events = (json.loads(entry["message"])["message"] for entry in driver.get_log("performance"))
    asked = {one["params"]["request"]["url"] for one in events if one["method"] == "Network.requestWillBeSent"}
    assert {address for address in asked if not address.startswith("data:")} == {computed[0].resolve().as_uri()}


def shown_pictures(page):
    return [one.is_displayed() and one.get_property("naturalWidth") > 0 for one in page.all("img")]


def test_the_pictures_show_with_scripts_off_and_in_print(driver, computed):
    page = Opened(driver, computed[0], scripts=False)
    assert len(shown_pictures(page)) > 15 and all(shown_pictures(page))
    assert page.one("#no-viewer").is_displayed() and not page.one("#viewer").is_displayed()
    page = Opened(driver, computed[0])
    driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    assert all(shown_pictures(page)) and not page.one("#viewer").is_displayed()
    planes = {one.get_attribute("src") for one in page.all('img[src^="data:image/jpeg"]')}
    assert base64.b64decode(driver.print_page()).count(b"/DCTDecode") == len(planes)


def test_the_page_fits_400_pixels(driver, computed):
    page = Opened(driver, computed[0], width=400)
    assert driver.execute_script("return document.documentElement.scrollWidth") <= 400
    assert all(340 < one.size["width"] < 400 for one in page.all("img, canvas") if one.is_displayed())
    assert page.one("#viewer .planes canvas").is_displayed()


def test_a_large_study_is_kept_more_coarsely_and_says_so(driver, computed, tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "MOST_MAP_VOXELS", 30_000)
    monkeypatch.setattr(packing, "MOST_CT_VOXELS", 30_000)
    monkeypatch.setattr(spectra, "MOST_SPECTRA", 5_000)
    write_report(tmp_path / "report.html", computed[1], names=NAMES[:1])
    page = Opened(driver, tmp_path / "report.html")
    said = page.one("#viewer > .note").text
    assert "CT is averaged over voxels of 4 × 2 × 4 mm" in said and "(Gy) keeps one value in every 4 × 2 × 4 mm" in said
    assert "Spectra are of voxels of" in said
    page.go_to((0, 74.5, 0))
    assert number(page.values()["Dose to medium (Gy)"]) == pytest.approx(
        computed[1].deposition.dose_gy[10, 74, 10], 1e-3
    )
    page.go_to((0, 2, 0))
    assert next(spectrum_figures(page)) == pytest.approx(FLUENCE_MM2, rel=0.02)
