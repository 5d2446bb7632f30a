import pytest

from tumor_fem.report import saving
from tumor_fem.report.pages import FORECAST_PAGES, RESULT_PAGES


@pytest.fixture(autouse=True)
def blank_pages(monkeypatch):
    """These tests are of which files are kept, so a fit's pages need only exist."""
    for kind, names in {"reconstruction": RESULT_PAGES, "forecast": FORECAST_PAGES}.items():

        def write(folder, *_, names=names):
            for name in names:
                (folder / name).parent.mkdir(exist_ok=True)
                (folder / name).write_text(name)

        monkeypatch.setitem(saving._KINDS, kind, (saving._KINDS[kind][0], write))
