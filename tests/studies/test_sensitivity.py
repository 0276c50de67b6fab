import json

import pandas as pd
import pytest

CONFIG = """
[model]
kind = "SIR"
transmission = 1.5
recovery = 0.5
[sensitivity]
method = ["sobol", "morris", "prcc", "dgsm", "local"]
outputs = { "<R0>" = "r0" }
samples = 8192
second_order = true
[sensitivity.parameters]
transmission = { min = 1, max = 2 }
recovery = { min = 0.25, max = 1, distribution = "log_uniform" }
"""


@pytest.fixture
def config(tmp_path):
    (tmp_path / "study.toml").write_text(CONFIG)
    return tmp_path / "study.toml"


def test_every_method_on_r0(cli, config, tmp_path):
    out = tmp_path / "out"
    outcome = cli("sensitivity", config, "--out", out)
    assert (outcome.code, outcome.err) == (0, "")
    result = json.loads((out / "result.json").read_text())
    found = {method: outputs["<R0>"] for method, outputs in result["indices"].items()}
    # R0 is a product of independent factors, whose moments are known.
    mean, square = 3 / 1.386294, 7.5 / 1.386294
    first = mean**2 / 12 / (7 / 3 * square - (1.5 * mean) ** 2)
    assert found["sobol"]["first"]["transmission"]["value"] == pytest.approx(first, abs=0.002)
    assert found["dgsm"]["bound"]["transmission"]["value"] > first
    assert found["morris"]["mu"]["recovery"]["value"] < 0
    assert found["prcc"]["correlation"]["recovery"]["value"] < -0.9
    assert found["local"]["elasticity"]["recovery"]["value"] == pytest.approx(-1)
    assert result["converged"]
    assert set(pd.read_csv(out / "indices.csv")["method"]) == set(found)
    assert "&lt;R0&gt;" in (out / "report.html").read_text()


def test_failed_runs_exit_with_1_and_write_nothing(cli, config, tmp_path):
    override = "sensitivity.parameters.transmission.min=-1"
    outcome = cli("sensitivity", config, "--out", tmp_path / "out", "--set", override)
    assert outcome.code == 1
    assert "runs failed" in outcome.err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sensitivity.method=sobel", "Did you mean 'sobol'"),
        ("sensitivity.parameters={}", "Give each parameter a range"),
        ("sensitivity.parameters.recovery.points=3", "not a grid"),
        ("sensitivity.outputs=['peak']", "needs a solve"),
        ("sensitivity.outputs=['equilibrium(J)']", "'J'"),
        ("sensitivity.samples=100000000", "samples must be"),
    ],
)
def test_bad_input(cli, config, tmp_path, override, message):
    outcome = cli("sensitivity", config, "--out", tmp_path / "out", "--set", override)
    assert outcome.code == 2
    assert message in outcome.err
