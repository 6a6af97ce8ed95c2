"""Chromium, for the tests of the report and the labelling page."""

import os
import shutil

import pytest

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def browser():
    found = (os.environ.get("DUFP_TEST_BROWSER"), *map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if not (path := next(filter(None, found), None)):
        pytest.skip("needs Chromium on PATH, or its path in DUFP_TEST_BROWSER")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)
