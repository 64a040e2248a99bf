"""Take the pictures of the README and the tutorial from what the tutorial writes: `python docs/tools/make_pictures.py`.

It needs `dbs`, Chromium and its driver on the PATH, and selenium.
"""

import io
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from PIL import Image
from selenium import webdriver

DOCS = Path(__file__).parents[1]
PARTS_OF_PAGES = {  # picture: the page, and the XPath of the part
    "tutorial-commissioning": ("gantry1/commissioning.html", "//figure[contains(., 'The residual')]"),
    "tutorial-difference": ("compared/comparison.html", "//figure[contains(., 'above 1 fails')]"),
    "tutorial-dvh": ("compared/comparison.html", "//figure[contains(., 'Cumulative histograms')]"),
}


def run_tutorial(folder: Path) -> None:
    """All of it but the installation."""
    script = "".join(re.findall(r"(?s)```sh\n(.*?)```", (DOCS / "tutorial.md").read_text(encoding="utf-8")))
    subprocess.run(["bash", "-ec", script[script.index("dbs demo") :]], cwd=folder, check=True)


def open_browser() -> webdriver.Chrome:
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    flags = ["--headless", "--disable-background-networking", "--disable-component-update"]
    for flag in flags + ["--no-sandbox"] * (os.geteuid() == 0):  # it does not start as root otherwise
        options.add_argument(flag)
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


def save(source: Path | io.BytesIO, name: str) -> None:
    """A palette makes the file a third of the size."""
    picture = Image.open(source).convert("RGB")
    picture.thumbnail((1100, 1100), Image.Resampling.LANCZOS)
    picture.quantize(256, Image.Quantize.FASTOCTREE).save(DOCS / "images" / f"{name}.png", optimize=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        run_tutorial(Path(folder))
        demo = Path(folder, "dbs-demo")
        save(demo / "dose_and_let.png", "demo")
        with open_browser() as browser:
            for name, (page, xpath) in PARTS_OF_PAGES.items():
                browser.get((demo / "sample" / page).as_uri())
                browser.set_window_size(1100, browser.execute_script("return document.body.scrollHeight") + 500)
                save(io.BytesIO(browser.find_element("xpath", xpath).screenshot_as_png), name)


if __name__ == "__main__":
    main()
