"""Time how long a report takes to open in headless Chromium: python benchmarks/report_opening.py report.html...

The time runs from the request for the file until the viewer has drawn its three planes, in a new browser each time.
"""

import argparse
import statistics
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.browser import OPENED_MS, Opened, chromium, programs

_NEXT_SLICE_MS = """
const [done] = arguments, began = performance.now();
document.querySelector("#viewer canvas").dispatchEvent(new KeyboardEvent("keydown", { key: "ArrowUp" }));
requestAnimationFrame(() => done(performance.now() - began));
"""


def times_ms(page: Path) -> tuple[float, float]:
    """To open the page, and to draw the next slice."""
    with chromium() as driver:
        Opened(driver, page)
        slices_ms = [driver.execute_async_script(_NEXT_SLICE_MS) for _ in range(11)]
        return driver.execute_script(OPENED_MS), statistics.median(slices_ms)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=Path)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    if not programs():
        parser.error("chromium and chromedriver must be on PATH")
    for page in arguments.pages:
        opening_ms, slice_ms = zip(*(times_ms(page) for _ in range(arguments.repeats)), strict=True)
        print(
            f"{page}: {page.stat().st_size / 1e6:.1f} MB, opens in {statistics.median(opening_ms) / 1000:.2f} s "
            f"(at worst {max(opening_ms) / 1000:.2f} s), next slice in {statistics.median(slice_ms):.0f} ms"
        )


if __name__ == "__main__":
    main()
