"""Headless Chromium, and a report's viewer as a user handles it."""

import base64
import contextlib
import io
import os
import shutil

import numpy as np
from PIL import Image

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
OPENED_MS = "return performance.getEntriesByName('viewer drawn')[0]?.startTime"


def programs():
    """The browser and its driver, if both are on PATH. With their paths given, Selenium downloads nothing."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    driver = shutil.which("chromedriver")
    return (browser, driver) if browser and driver else None


@contextlib.contextmanager
def chromium():
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location, driver_path = programs()
    for flag in _FLAGS.split() + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver_path)) as driver:
        yield driver


class Opened:
    """A page in the browser."""

    def __init__(self, driver, path, width=1280, scripts=True):
        from selenium.webdriver.support.wait import WebDriverWait

        self.driver = driver
        screen = {"width": width, "height": 1400, "deviceScaleFactor": 1, "mobile": False}
        driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
        driver.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": not scripts})
        driver.get(path.resolve().as_uri())
        if scripts:
            WebDriverWait(driver, 120, 0.05).until(lambda _: driver.execute_script(OPENED_MS))

    def all(self, selector):
        return self.driver.find_elements("css selector", selector)

    def one(self, selector):
        return self.driver.find_element("css selector", selector)

    def settle(self):
        self.driver.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(arguments[0]))")

    def choose(self, menu, text):
        next(option for option in self.all(f"#{menu} option") if option.text == text).click()
        self.settle()

    def type(self, field, value):
        from selenium.webdriver import Keys

        self.one(f"#{field}").send_keys(Keys.CONTROL, "a", Keys.NULL, f"{value:g}", Keys.ENTER)
        self.settle()

    def go_to(self, point_mm):
        for axis, mm in zip("xyz", point_mm, strict=True):
            self.type(f"at-{axis}", mm)

    def values(self):
        """The text of each row of the table of values, by its name."""
        cells = "return [...document.querySelectorAll('#values tr')].map(row => [...row.cells].map(c => c.innerText))"
        return dict(self.driver.execute_script(cells))

    def point_at(self, plane, column, row, click=False):
        from selenium.webdriver import ActionChains

        canvas = self.all("#viewer .planes canvas")[plane]
        offset = round(column - canvas.size["width"] / 2), round(row - canvas.size["height"] / 2)
        actions = ActionChains(self.driver, duration=0).move_to_element_with_offset(canvas, *offset)
        (actions.click() if click else actions).perform()
        self.settle()

    def pixels(self, plane):
        """[row, column, RGB] of a plane of the viewer."""
        canvas = self.all("#viewer .planes canvas")[plane]
        return pixels_of(self.driver.execute_script("return arguments[0].toDataURL()", canvas))


def pixels_of(address):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2]))).convert("RGB"), int)
