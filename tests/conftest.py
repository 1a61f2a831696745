import os
import shutil
from importlib import import_module
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from pharmaflow.cli.main import main

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        out, err = capfd.readouterr()
        return SimpleNamespace(status=ended.value.code or 0, out=out, err=err)

    return run


@pytest.fixture
def chromium():
    """Headless Chromium."""
    from playwright.sync_api import sync_playwright

    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    program = os.environ.get("CHROMIUM") or next(found, None)
    if not program:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Chromium on PATH, or its path in CHROMIUM")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=["--disable-gpu", "--disable-quic"])
        yield browser
        browser.close()


@pytest.fixture
def browse(chromium):
    """Opens a report with no network, and fails on any request or script error."""
    faults = []

    def open_report(path):
        page = chromium.new_context(offline=True, viewport={"width": 1200, "height": 900}).new_page()
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda sent: sent.url.startswith(("file:", "data:", "blob:")) or faults.append(sent.url))
        page.goto(path.resolve().as_uri())
        page.wait_for_function("[...document.querySelectorAll('.chart')].every(c => c.querySelector('.main-svg'))")
        return page

    yield open_report
    assert not faults


@pytest.fixture
def ipopt(monkeypatch):
    """Puts a real Ipopt on the PATH for one test. Left there, it would take over the collocate route in all of them."""
    executable = os.environ.get("IPOPT") or shutil.which("ipopt") or pytest.skip("needs ipopt, or its path in IPOPT")
    monkeypatch.setenv("PATH", os.path.dirname(executable), prepend=os.pathsep)
    import_module("pyomo.environ")
    import_module("pyomo.common").Executable("ipopt").rehash()


@pytest.fixture
def save(tmp_path):
    """Saves text or bytes exactly as given, and returns the path."""

    def saved(content, name="log.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return saved
