import os
import shutil

import pytest


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    chromium = next(filter(None, map(shutil.which, names)), None)
    if not chromium and not os.environ.get("CI"):
        pytest.skip("no Chromium on PATH")
    assert chromium
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        yield launched
        launched.close()


@pytest.fixture
def browser_page(browser):
    """Open a file in Chromium, and wait for its viewers. Options are those of `new_page`.

    The test fails if the page logs an error, as a breach of its policy does, or asks for any
    address but its own and data: URLs.
    """
    pages, faults = [], []

    def visit(path, width=360, **options):
        page = browser.new_page(viewport={"width": width, "height": 740}, **options)
        pages.append(page)
        page.set_default_timeout(15_000)
        own = path.as_uri()
        page.on("request", lambda r: r.url == own or r.url[:5] == "data:" or faults.append(r.url))
        page.on("console", lambda line: line.type != "error" or faults.append(line.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.goto(own)
        if options.get("java_script_enabled", True):
            for viewer in page.locator(".viewer").all():
                viewer.wait_for()
        return page

    yield visit
    for page in pages:
        page.close()
    assert faults == []
