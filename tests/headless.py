"""Headless Chromium without background networking, for the report's tests and its benchmark."""

import os
import shutil
from contextlib import contextmanager


def find_browser_programs():
    """Return the paths of the browser and its driver; either is None if it is missing."""
    names = ("chromium", "chromium-browser", "google-chrome")
    return next(filter(None, map(shutil.which, names)), None), shutil.which("chromedriver")


@contextmanager
def launch_chromium():
    """Yield a Selenium driver that logs console messages and network requests."""
    from selenium import webdriver

    browser, driver = find_browser_programs()
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync",
             "disable-background-networking", "disable-component-update", "disable-dev-shm-usage",
             "window-size=1400,1000"]  # fmt: skip
    if os.geteuid() == 0:
        flags.append("no-sandbox")  # Chromium does not start as root otherwise
    for flag in flags:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        yield session
