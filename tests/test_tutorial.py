"""The tutorial, followed word for word, and the study that `jaxflu init` writes."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest

TUTORIAL = (Path(__file__).parent.parent / "docs/tutorial.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", TUTORIAL, re.MULTILINE | re.DOTALL)


def test_the_tutorial(cli, real_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(real_data / "flusight/admissions.csv", "target-hospital-admissions.csv")
    Path("season.toml").write_text(blocks("toml")[0])
    for line in "".join(blocks("sh")).replace("\\\n", "").splitlines():
        done = cli(*shlex.split(line)[1:])
        assert done.code == 0, done.err
    exec(blocks("py")[0], {})
    result = json.loads(Path("results/result.json").read_text(encoding="utf-8"))
    assert result["converged"]
    assert result["r_squared"] >= 0.84
    assert Path("forecast.png").exists()


def test_init_writes_a_study_that_fits_and_replaces_nothing(cli, tmp_path):
    command = shlex.split(cli("init", tmp_path / "my study").out.splitlines()[-1])
    assert cli(*command[1:]).code == 0
    result = json.loads((tmp_path / "my study/results/result.json").read_text(encoding="utf-8"))
    assert result["r0"] == pytest.approx(3.19130, abs=1e-4)

    (tmp_path / "my study/study.toml").write_text("edited")
    assert cli("init", tmp_path / "my study").code == 2
    assert (tmp_path / "my study/study.toml").read_text() == "edited"


def test_models_lists_the_parameters(cli):
    assert "SIR(transmission, recovery, population=1.0)" in cli("models").out
    assert "Compartments: S, I, R, C" in cli("models", "SIRC").out
    assert "Did you mean 'SIRn'" in cli("models", "sirn").err
