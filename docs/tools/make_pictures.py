"""Take the manual's pictures from what its own examples write.

Run `PYTHONPATH=tests python docs/tools/make_pictures.py`, with `dbs`, Chromium and its driver on the PATH.
"""

import io
import re
import subprocess
import tempfile
from pathlib import Path

from PIL import Image
from support.browser import Opened, chromium

DOCS = Path(__file__).parents[1]
PARTS_OF_PAGES = {  # picture: the page, and the XPath of the part
    "tutorial-commissioning": ("gantry1/commissioning.html", "//figure[contains(., 'The residual')]"),
    "tutorial-viewer": ("compared/comparison.html", "//*[@id='viewer']"),
    "gamma": ("compared/comparison.html", "//figure[starts-with(h3, 'Gamma')]"),
    "tutorial-dvh": ("compared/comparison.html", "//figure[contains(., 'Cumulative histograms')]"),
    "viewer": ("reported/report.html", "//*[@id='viewer']"),
}


def commands_of(page: str) -> str:
    return "".join(re.findall(r"(?s)```sh\n(.*?)```", (DOCS / page).read_text(encoding="utf-8")))


def save(source: Path | io.BytesIO, name: str) -> None:
    """A palette makes the file a third of the size."""
    picture = Image.open(source).convert("RGB")
    picture.thumbnail((1100, 1100), Image.Resampling.LANCZOS)
    picture.quantize(256, Image.Quantize.FASTOCTREE).save(DOCS / "images" / f"{name}.png", optimize=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        script = commands_of("tutorial.md") + commands_of("report.md")
        subprocess.run(["bash", "-ec", script[script.index("dbs demo") :]], cwd=folder, check=True)  # no installation
        demo = Path(folder, "dbs-demo")
        save(demo / "dose_and_let.png", "demo")
        with chromium() as browser:
            for name, (page, xpath) in PARTS_OF_PAGES.items():
                Opened(browser, demo / "sample" / page, width=1100, scripts="viewer" in xpath)
                part = browser.find_element("xpath", xpath)
                browser.execute_script("arguments[0].scrollIntoView({block: 'center', behavior: 'instant'})", part)
                save(io.BytesIO(part.screenshot_as_png), name)


if __name__ == "__main__":
    main()
