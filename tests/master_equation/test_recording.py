"""The polynomial that stands in for the network in long simulations, and the sweep that moves many paths at once."""

import dataclasses

import numpy as np
import pytest
import tensorflow as tf

import mfgsolve as mfg
from mfgsolve.equations.records import AggregateState
from mfgsolve.grids.generator import Dynamics, Generator
from mfgsolve.grids.grid import Grid
from mfgsolve.grids.sweep import Sweep
from mfgsolve.master_equation import recording
from mfgsolve.master_equation.emulator import Emulator
from tests.conftest import opened, untrained
from tests.grids.test_generator import random_dynamics
from tests.references import gap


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
    assert recording.fitted_emulator(opened(2).model.equilibrium.simulator) is None


@pytest.mark.parametrize("states", [1, 3])
def test_a_sweep_takes_the_generators_step(states):
    rng, grid = np.random.default_rng(states), Grid([np.geomspace(1, 5, 9)], states, [(False, True)])
    dynamics = Dynamics(*map(np.concatenate, zip(*(random_dynamics(grid, rng, jumps=0) for _ in range(5)))))
    masses = rng.dirichlet(np.full(grid.size, 0.3), 5)
    for dt, shares in ((0.01, False), (30.0, False), (0.3, True)):
        wanted = Generator(grid, dynamics, masses).step(masses, dt, shares=shares)
        assert Sweep(grid, 8)(dynamics, masses, dt, shares) == pytest.approx(wanted, abs=1e-13)
    assert Sweep.serves(grid, dynamics) and not Sweep.serves(grid, random_dynamics(grid, rng, jumps=1))


def test_swept_paths_are_the_others(saved, monkeypatch):
    options, calls, step = {"horizon": 2, "dt": 0.5, "paths": 71, "distributions": True}, [], Sweep.__call__
    monkeypatch.setattr(recording, "MANY", 0)
    plain = saved.simulate(**options)
    monkeypatch.setattr(recording, "SWEPT", 0)
    monkeypatch.setattr(Sweep, "__call__", lambda *arguments: calls.append(1) or step(*arguments))
    swept = saved.simulate(**options)
    assert calls and list(swept) == list(plain)
    assert all(swept[name] == pytest.approx(plain[name], rel=1e-11) for name in plain)


@dataclasses.dataclass(frozen=True)
class ReportsByNumPy(mfg.KrusellSmith):
    def aggregates(self, z, q, population):
        capital = population.mean(lambda x: x.a)
        return {"K": capital, "root": tf.ensure_shape(tf.numpy_function(np.sqrt, [capital], tf.float64), capital.shape)}


def test_aggregates_that_xla_cannot_compile_are_still_recorded():
    equilibrium = untrained(ReportsByNumPy())
    state = AggregateState(*equilibrium.baseline.draw(np.random.default_rng(0), 3))
    results = equilibrium.simulator.observed(state, np.ones((3, equilibrium.grid.size, 1)), width=4)
    assert results["root"] ** 2 == pytest.approx(state.population @ equilibrium.grid.x)
