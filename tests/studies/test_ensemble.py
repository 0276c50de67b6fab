import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxflu as jf

CONFIG = """
[model]
kind = "SIR"
time_unit = "day"
transmission = 1.5
recovery = 0.5
population = 763
[initial]
I = 1
[time]
start = 2024-01-01
end = 2024-03-01
step = 2
[solver]
kind = "RK4"
dt = 0.25
[ensemble]
members = 8
outputs = ["I", "total(infection)"]
[ensemble.parameters]
transmission = [-1, 1.2, 1.8]
initial.I = { distribution = "gamma", a = 2, max = 3 }
[ensemble.scenarios.treatment]
recovery = { scaled = 1.25 }
"""
COUNTING_CACHE_USE = """
import sys, jax
from jaxflu.cli import main
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
code = main(sys.argv[1:])
print(code, events.count("cache_hits"), events.count("cache_misses"))
"""


@pytest.fixture
def config(tmp_path):
    (tmp_path / "study.toml").write_text(CONFIG)
    return tmp_path / "study.toml"


def test_a_grid_of_samples_under_scenarios(cli, config, tmp_path):
    out = tmp_path / "out"
    outcome = cli("ensemble", config, "--out", out)
    assert outcome.code == 0
    assert "8 of 24 members failed" in outcome.err
    result, members = (
        json.loads((out / "result.json").read_text()),
        pd.read_csv(out / "members.csv"),
    )
    assert (result["members"], result["failed"]) == (24, 8)
    assert "8 of 24 members failed" in (out / "report.html").read_text()
    assert members["initial.I"].nunique() == 8
    assert members["initial.I"].max() < 3
    # The final size of SIR.
    ok = members[members["ok"]]
    r0 = ok["transmission"] / np.where(ok["scenario"] == "baseline", 0.5, 0.625)
    start, total = 763 - ok["initial.I"], ok["total(infection)"]
    np.testing.assert_allclose(
        np.log(start / (start - total)), r0 * (763 - start + total) / 763, rtol=1e-3
    )
    means = ok.groupby("scenario")["total(infection)"].mean()
    averted = result["averted"]["treatment"]["total(infection)"]["mean"]
    assert averted == pytest.approx(means["baseline"] - means["treatment"])
    summary = pd.read_csv(out / "summary.csv")
    assert summary["date"][1] == "2024-01-03"
    assert not list(out.glob(".*"))

    # A second run, in a new process, compiles nothing. Kept members give the same summary.
    arguments = ["ensemble", config, "--out", out, "--store", tmp_path / "kept"]
    run = subprocess.run(
        [sys.executable, "-c", COUNTING_CACHE_USE, *arguments], capture_output=True
    )
    code, hits, misses = map(int, run.stdout.split()[-3:])
    assert code == 0
    assert hits >= 2
    assert misses <= 1  # A small operation may pass the time from which code is kept.
    pd.testing.assert_frame_equal(pd.read_csv(out / "summary.csv"), summary)
    kept = jf.ensembles.load(tmp_path / "kept" / "1-treatment")
    np.testing.assert_allclose(kept["total(infection)"], members["total(infection)"][24:])


def test_members_drawn_from_a_fit(cli, configs, tmp_path):
    fitted, out = tmp_path / "fit", tmp_path / "out"
    config = configs / "boarding_school.toml"
    fixed = ["--set", "solver.kind=RK4", "--set", "solver.dt=0.25"]
    assert cli("fit", config, "--out", fitted, *fixed).code == 0
    options = ["--set", f"ensemble.fit='{fitted}'", "--set", "ensemble.outputs=['final(R)']"]
    assert cli("ensemble", config, "--out", out, *fixed, *options).code == 0
    transmission = pd.read_csv(out / "members.csv")["transmission"]
    # The profile interval is 1.6416 to 1.8216.
    np.testing.assert_allclose(transmission.quantile([0.025, 0.975]), [1.6416, 1.8216], atol=0.025)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("ensemble.parameters.recover=[1]", "Did you mean 'recovery'"),
        ("ensemble.parameters.recovery={min=2,max=1}", "must be below max"),
        ("ensemble.parameters.recovery={min=1,mx=2}", "Did you mean 'max'"),
        ("ensemble.parameters.recovery=3", "needs a range"),
        ("ensemble.parameters.recovery=['a']", "array of numbers"),
        ("ensemble.parameters.recovery={distribution='gama'}", "Did you mean 'gamma'"),
        ("ensemble.parameters.recovery={distribution='gamma'}", "gamma needs a"),
        ("ensemble.parameters.recovery={distribution='log_uniform',min=0,max=1}", "above 0"),
        ("ensemble.parameters.recovery={distribution='norm',min=50}", "next to nothing"),
        ("ensemble.scenarios.treatment.waning=1", "scenario 'treatment'"),
        ("ensemble.members=100000000", "not 300,000,000"),
        ("ensemble.outputs=['peak(J)']", "'J'"),
        ("ensemble.stochastic=true", "leave out solver"),
        ("ensemble.fit=nowhere", "Cannot read"),
    ],
)
def test_bad_input(cli, config, tmp_path, override, message):
    outcome = cli("ensemble", config, "--out", tmp_path / "out", "--set", override)
    assert outcome.code == 2
    assert message in outcome.err
    assert "study.toml" in outcome.err
    assert not (tmp_path / "out").exists()
