"""The polynomial that stands in for the network in long simulations."""

import numpy as np
import pytest

import mfgsolve as mfg
from mfgsolve.master_equation import recording
from mfgsolve.master_equation.emulator import Emulator
from tests.references import DATA, gap


def by_the_network(solution, monkeypatch, **options):
    with monkeypatch.context() as patch:
        patch.setattr(recording, "MANY", np.inf)
        return solution.simulate(**options)


def test_it_gives_the_paths_of_the_network(saved, monkeypatch):
    options = {"horizon": 20, "dt": 0.5, "paths": 3}
    exact = by_the_network(saved, monkeypatch, **options)
    monkeypatch.setattr(recording, "MANY", 0)
    quick = saved.simulate(**options)
    assert 0 < gap(quick["K"], exact["K"]) < 1e-5 and gap(quick["C"], exact["C"]) < 2e-5


def test_one_that_goes_wrong_on_the_way_is_dropped(saved, monkeypatch):
    def wrong(simulator):
        emulator = Emulator(simulator.representation, simulator.flows)
        emulator.weights["drift"][0][:] *= 1.001
        return emulator

    exact = by_the_network(saved, monkeypatch, horizon=10, dt=0.5, paths=3)
    monkeypatch.setattr(recording, "MANY", 0)
    monkeypatch.setattr(recording, "fitted_emulator", wrong)
    assert saved.simulate(horizon=10, dt=0.5, paths=3)["K"] == pytest.approx(exact["K"], rel=1e-12)


def test_none_is_fitted_across_a_floor():
    assert recording.fitted_emulator(mfg.load(DATA / "solution-format-2.keras").model.engine.simulator) is None
