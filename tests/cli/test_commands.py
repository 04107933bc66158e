import json
import subprocess
import sys
from dataclasses import dataclass

import pytest

import mfgsolve as mfg
from mfgsolve.cli import main
from mfgsolve.cli.folders import claimed
from mfgsolve.cli.settings import settings
from tests.references import DATA

OWN = f"{DATA.parent / 'economies.py'}:LinearQuadratic"


def test_help_imports_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-m", "mfgsolve", "--help"],
        capture_output=True,
        text=True,
        env={"PYTHONPROFILEIMPORTTIME": "1"},
        check=True,
    )
    assert "solve" in result.stdout and "argparse" in result.stderr and "numpy" not in result.stderr


def test_settings():
    assert settings(["gamma=3", "labor=0.5,1.5", "alpha=1/4", "m=[[0,1],[2,0]]"]) == dict(
        gamma=3, labor=(0.5, 1.5), alpha=0.25, m=[[0, 1], [2, 0]]
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "--set", "gama=3"], "Did you mean 'gamma'"),
        (["solve", "--set", "gamma=nan"], "gamma='nan'"),
        (["solve", "--set", "gamma"], "NAME=VALUE"),
        (["solve", "firm"], "Did you mean 'firms'"),
        (["solve", "missing.py:Mine"], "no such Python file"),
        (["solve", OWN + "s"], "Did you mean 'LinearQuadratic'"),
        (["solve", "--approximation", "finite_agent:many"], "agents='many'"),
        (["report", "missing.keras"], "does not exist"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(arguments, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(arguments) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_earlier_results_are_not_overwritten(tmp_path, capsys):
    (tmp_path / "solution.keras").write_text("earlier")
    assert main(["solve", "--out", str(tmp_path)]) == 2
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.slow
def test_report_writes_the_figures_in_place_of_those_of_a_killed_run(tmp_path, capsys):
    for name in ("phase_diagram.png", ".running"):
        (tmp_path / name).touch()
    assert main(["report", str(DATA / "solution-format-1.keras"), "--out", str(tmp_path), "--overwrite"]) == 0
    assert "Accuracy: passed" in capsys.readouterr().out
    assert json.loads((tmp_path / "report.json").read_text())["steady_state"]["K"] == pytest.approx(5.046, abs=0.005)
    assert {path.stem for path in tmp_path.glob("*.png")} == {"policy", "distribution", "impulse_response", "loss"}


@pytest.mark.slow
def test_a_failed_solve_exits_with_1_and_keeps_its_work(tmp_path, capsys):
    assert main(["solve", OWN, "--set", "herd=0.2", "--steps", "2", "--out", str(tmp_path), "--quiet"]) == 1
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["passed"] is False and report["parameters"]["herd"] == 0.2
    assert main(["report", str(tmp_path), "--economy", OWN]) == 1
    assert "failed its checks" in capsys.readouterr().err


@dataclass(frozen=True, kw_only=True)
class Typed(mfg.KrusellSmith):
    wage_floor: float
    taxed: bool = True
    rule: str = "flat"


def test_settings_are_read_by_type():
    given = ["taxed=false", "rule=1/2", "switching_rates=1/2,1/25", "labels=North,New York", "wage_floor=1/4"]
    assert settings(given, Typed) == dict(
        taxed=False, rule="1/2", switching_rates=(0.5, 0.04), labels=("North", "New York"), wage_floor=0.25
    )
    with pytest.raises(mfg.ParameterError, match="wage_floor has no default"):
        settings(["gamma=3"], Typed)
    with pytest.raises(mfg.ParameterError, match="true or false"):
        settings(["taxed=maybe"], Typed)


def test_one_flag_takes_several_settings_before_the_economy(capsys):
    assert main(["solve", "--set", "gamma=3", "taylor=-1", "hank"]) == 2
    assert "taylor=-1" in capsys.readouterr().err


def test_two_runs_at_once_get_two_folders(tmp_path):
    with claimed(None, f"{tmp_path}/run", [], False) as first, claimed(None, f"{tmp_path}/run", [], False) as second:
        assert first != second
        with pytest.raises(mfg.ParameterError, match="another run is writing"), claimed(str(first), "", [], True):
            pass


def test_a_failed_figure_does_not_hide_the_verdict(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("mfgsolve.plots.impulse_response", lambda *_, **__: 1 / 0)
    assert main(["report", str(DATA / "solution-format-1.keras"), "--out", str(tmp_path)]) == 0
    assert "Accuracy: passed" in capsys.readouterr().out
