"""Configs and results of format 1 open in this version, and the reports work in a browser.

The saved folders are whole but for report.html, which is large and which jaxflu never reads.
"""

import hashlib
import json
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import jaxflu as jf
from jaxflu.cli import main

COMMANDS = {
    "simulate": "ages",
    "analyse": "school",
    "fit": "school",
    "sensitivity": "school",
    "ensemble": "school",
    "optimise": "ages",
}
every_command = pytest.mark.parametrize("command", COMMANDS)


@pytest.fixture(scope="module")
def rerun(format_1):
    """Each command run again, into a copy of its saved folder."""
    folders = {}
    for command, config in COMMANDS.items():
        folders[command] = out = shutil.copytree(format_1 / command, format_1 / f"new-{command}")
        assert main([command, str(format_1 / f"{config}.toml"), "--out", str(out)]) == 0
    return folders


def assert_holds(new, old, place):
    """Everything in `old` is in `new`, with numbers alike. Wording may change."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value, f"{place}.{key}")
    elif isinstance(old, list) and not any(isinstance(value, str) for value in old):
        for position, pair in enumerate(zip(new, old, strict=True)):
            assert_holds(*pair, f"{place}.{position}")
    elif old is None or isinstance(old, bool):
        assert new is old, place
    elif not isinstance(old, str | list):
        assert new == pytest.approx(old, rel=1e-3, abs=1e-6), place


@every_command
def test_a_saved_config_gives_its_saved_result(format_1, rerun, command):
    old, new = (jf.studies.read_result(each) for each in (format_1 / command, rerun[command]))
    assert_holds(new, old, command)
    assert {file.name for file in rerun[command].iterdir()} == {*new["files"], "result.json"}
    for name, digest in old["files"].items():
        if name != "report.html":
            saved = (format_1 / command / name).read_bytes()
            assert hashlib.sha256(saved).hexdigest() == digest
            if name.endswith(".csv"):
                header = (rerun[command] / name).read_bytes().splitlines()[0]
                assert set(saved.splitlines()[0].split(b",")) <= set(header.split(b","))


def test_a_saved_fit_loads_and_simulates_onward(format_1):
    fit = jf.studies.load_fit(format_1 / "fit")
    assert fit.parameters == pytest.approx({"transmission": 1.689435, "recovery": 0.476117}, 1e-4)
    expected = jf.solve(jf.models.SIR(1.689435, 0.476117, 763), {"I": 1}, np.arange(29.0))["I"]
    np.testing.assert_allclose(fit.simulate(np.arange(29.0))["I"], expected, rtol=1e-3)


def test_a_saved_ensemble_store_loads(format_1):
    stored = jf.ensembles.load(format_1 / "store")
    model = jf.models.SIR(stored.parameters["transmission"][3], 0.5, 763)
    expected = jf.solve(model, {"I": 1}, np.arange(15.0))["I"]
    np.testing.assert_allclose(stored["I"][3], expected, rtol=1e-3)


def test_a_newer_result_is_refused(format_1, tmp_path):
    record = json.loads((format_1 / "fit/result.json").read_text(encoding="utf-8"))
    (tmp_path / "result.json").write_text(json.dumps(record | {"format": 2}))
    with pytest.raises(jf.InputError, match="format 2, which is newer"):
        jf.studies.load_fit(tmp_path)


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("Chromium is not on PATH")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=quiet)


@every_command
def test_a_report_opens_with_no_error_and_no_outside_request(browser, rerun, command):
    address, events = (rerun[command] / "report.html").as_uri(), []
    page = browser.new_page(offline=True)
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda message: events.append(str(message)))
    page.on("request", lambda request: events.append(request.url))
    for width in (1280, 375):
        page.set_viewport_size({"width": width, "height": 800})
        page.goto(address)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert {event for event in events if not event.startswith("data:")} == {address}
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert widths
    assert min(widths) > 0
    if COMMANDS[command] == "school":
        assert page.inner_text("h1") == "A school <b>outbreak</b> & its $cost$"
