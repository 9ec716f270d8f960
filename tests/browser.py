"""A real browser that can reach only loopback."""

import contextlib
import os
import shutil

import pytest
from selenium import webdriver

QUIET = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"


@contextlib.contextmanager
def chromium(folder):
    program, driver = (
        shutil.which("chromium") or shutil.which("chromium-browser"),
        shutil.which("chromedriver"),
    )
    if not (program and driver):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "`chromium` and `chromedriver` are not on the PATH"
        )
    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = [*QUIET.split(), "disable-component-update", "no-proxy-server", f"user-data-dir={folder}"]
    flags.append("host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("no-sandbox")  # as root it does not start otherwise
    for flag in flags:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as running:
        yield running
