import gc
import os
import shutil

import pytest
from support import PLAN

from tumor_fem.cli import main
from tumor_fem.cli.allocator import keep_freed_memory
from tumor_fem.io.store.mesh_cache import LIMIT_VARIABLE

# No test may read or fill the cache of meshes of whoever runs it.
os.environ[LIMIT_VARIABLE] = "0"


@pytest.fixture
def command(capfd):
    """Run the command line in this process; check its status and return its output."""

    def call(*arguments, status=0):
        code = main([str(argument) for argument in arguments])
        output = "".join(capfd.readouterr())
        assert code == status, output
        return output

    return call


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    (folder / "plan.toml").write_text(PLAN)
    assert main(["simulate", str(folder / "plan.toml"), "--out", str(folder / "case")]) == 0
    return folder / "case"


@pytest.fixture
def case(simulated, tmp_path):
    """A private copy of a small 1D case, with its truth beside it."""
    return shutil.copytree(simulated, tmp_path / "case") / "case.toml"


@pytest.fixture(scope="session")
def finished(simulated):
    """The folder of an undisturbed reconstruction of that case. Copy it before writing there."""
    out = simulated.with_name("fit")
    assert main(["reconstruct", str(simulated / "case.toml"), "--out", str(out)]) == 0
    return out


@pytest.fixture(scope="session")
def coarse(simulated):
    """That case and its fit in a third of the time steps, for several ranks on one core."""
    case = shutil.copytree(simulated, simulated.with_name("coarse")) / "case.toml"
    case.write_text(case.read_text() + "[solver]\ntime_step = 0.7\n")
    out = simulated.with_name("coarse_fit")
    assert main(["reconstruct", str(case), "--out", str(out)]) == 0
    return case, out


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


def pytest_configure(config):
    """Give each worker its own cores. Ranks spin as they wait, and would take the other's too."""
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        number = int(config.workerinput["workerid"].removeprefix("gw"))
        share = sorted(os.sched_getaffinity(0))[number :: config.workerinput["workercount"]]
        if share:
            os.sched_setaffinity(0, share)


def pytest_collection_modifyitems(items):
    """Start the longest tests first, so that no worker is left with one at the end."""
    longest = ("test_demos.py", "test_examples.py", "test_ranks.py")
    items.sort(key=lambda item: item.path.name not in longest)


def pytest_collection_finish():
    """As the command does, reuse freed memory and collect no garbage among the libraries."""
    keep_freed_memory()
    gc.freeze()
