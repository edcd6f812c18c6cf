import gc
import os
import shutil
import subprocess
import sys
from contextlib import closing, nullcontext
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings
from processes import WARM_PYTHON, warm_starts

from aggregator.solving import pool

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parents[1]
_REAL_WORKER = pool._WORKER


def pytest_collection_modifyitems(items):
    for item in items:
        if {"cli", "open_page"} & set(item.fixturenames):  # each starts a process
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk all libraries and tests again


def _absent(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def absent():
    """Skip for want of something, except in CI, where everything must be present."""
    return _absent


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("AGGREGATOR_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        _absent(f"no measured data in {folder}; set AGGREGATOR_DATA")
    return folder.resolve()


@pytest.fixture
def needs_mosquitto():
    from aggregator.core.errors import InputError
    from aggregator.live.broker import mosquitto

    try:
        mosquitto()
    except InputError as error:
        _absent(str(error))


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """A real Dask cluster on loopback."""
    from support.cluster import Cluster

    with closing(Cluster(tmp_path_factory.mktemp("dask"))) as started:
        yield started


@pytest.fixture(scope="session", autouse=True)
def fork_server():
    """With AGGREGATOR_COLD=1, or away from Linux, every process starts from nothing."""
    with (
        warm_starts() if sys.platform == "linux" and not os.environ.get("AGGREGATOR_COLD") else nullcontext()
    ):
        yield


@pytest.fixture
def cold_workers(monkeypatch):
    monkeypatch.setattr(pool, "_WORKER", _REAL_WORKER)


@pytest.fixture
def cli(tmp_path):
    """Run the command in tmp_path, check its exit status, and return the finished process.

    It has a process of its own. Only a `cold` one starts as a user's does, which takes seconds.
    """

    def run(*arguments, status=0, cold=False):
        command = [*([sys.executable] if cold else WARM_PYTHON), "-m", "aggregator", *map(str, arguments)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.fixture
def open_page():
    """Open a report or an address in Chromium, check that it is sound, and return the Playwright page."""
    found = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if not found:
        _absent("no Chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=found)

        def open_(path, width=1200):
            page, faults = browser.new_page(viewport={"width": width, "height": 900}), []
            page.on("pageerror", lambda error: faults.append(str(error)))
            page.on("console", lambda message: message.type == "error" and faults.append(message.text))
            page.faults, url = faults, path if str(path).startswith("http") else Path(path).resolve().as_uri()
            page.on(
                "request",
                lambda sent: (
                    sent.url.startswith("http") and not sent.url.startswith(url) and faults.append(sent.url)
                ),
            )
            page.on("dialog", lambda dialog: (faults.append("a dialog opened"), dialog.dismiss()))
            page.goto(url)
            page.wait_for_function(
                "[...document.querySelectorAll('.figure')].every(f => f.querySelector('svg'))"
            )
            assert not faults
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            if str(path).endswith("report.html"):
                _check_order(page)
            return page

        yield open_
        browser.close()


def _check_order(page):
    """A result opens with its conclusion and then a picture, and any settings are folded at the end."""
    kinds = page.evaluate(
        "[...document.querySelectorAll('.answer, .figure, table, dl, details')].map(e => e.className || "
        "e.tagName)"
    )
    assert kinds[0] == "answer" and kinds[1].startswith("figure") and "DETAILS" not in kinds[:-1]
    assert page.inner_text(".answer").endswith(".") and "nan" not in page.inner_text(".answer").split()
    assert not page.locator("pre").is_visible()
