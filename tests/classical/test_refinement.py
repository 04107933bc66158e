"""Solvers refine their own grids, and say what they are doing while that takes long."""

import numpy as np
import pytest

import mfgsolve as mfg
from mfgsolve.classical.economy_checks import check_primitives
from mfgsolve.classical.recipe import FittedRanges, build_baseline
from mfgsolve.classical.stationary import solver
from mfgsolve.support import progress
from mfgsolve.verification.yardstick import Yardstick
from tests import puzzles
from tests.conftest import stationary
from tests.references import KS


def test_a_coarse_first_grid_is_refined_to_the_tolerance(monkeypatch):
    monkeypatch.setattr(solver, "NODES", (60, 150, 31))
    rest = mfg.stationary_equilibrium(mfg.KrusellSmith())
    assert rest.error < solver.WANTED_ERROR[0] and rest["K"] == pytest.approx(KS["K"], rel=3e-4)


@pytest.mark.slow
def test_so_is_one_of_two_states(monkeypatch):
    right = mfg.stationary_equilibrium(mfg.published.GolosovLucas())
    monkeypatch.setattr(solver, "NODES", (800, 30, 10))
    assert mfg.stationary_equilibrium(mfg.published.GolosovLucas())["frequency"] == pytest.approx(
        right["frequency"], rel=0.02
    )


def test_all_nested_grids_have_a_node_on_a_kink_in_the_drift():
    compiled = check_primitives(puzzles.SpreadHuggett())
    grid = solver.StationarySolver(compiled, compiled.primitives.centre).grid(0.3)
    assert all(np.abs(each.axes[0]).min() < 1e-8 for each in (grid.coarsened(), grid, grid.refined()))


def test_a_long_call_says_what_it_does_and_a_short_one_nothing(monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 1e9)
    mfg.stationary_equilibrium(mfg.KrusellSmith(), grid=50)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    monkeypatch.setattr(progress, "INTERVAL", 0.0)
    mfg.stationary_equilibrium(mfg.KrusellSmith(), grid=50)
    assert "stationary_equilibrium [00:00]: the agent's problem on 100 nodes" in capsys.readouterr().err
    with progress.shown("solve", verbose=False):
        mfg.stationary_equilibrium(mfg.KrusellSmith(), grid=50)
    assert not capsys.readouterr().err


class Quarterly(mfg.published.SequenceHank):
    def shocks(self):
        return [mfg.Shock("monetary", 0.5, 0.0025), mfg.Shock("patience", 0.22, 0.0011)]


def test_the_least_width_gives_way_where_it_is_vast_in_the_economys_units():
    baseline = build_baseline(stationary(Quarterly())[0], [], recipe=FittedRanges())[0]
    assert Quarterly().shocks()[1].half_range() == 0.01
    assert baseline.high[1] == pytest.approx(4 * 0.0011 / 0.44**0.5)


def test_the_check_of_risk_applies_where_risk_has_little_effect():
    risk = Yardstick(*stationary(mfg.published.SequenceKrusellSmith())).risk
    assert not isinstance(risk, str) and abs(risk["K"][0]) < 1e-3
