"""Every way of solving in a generator gives what a dense solver does."""

import numpy as np
import pytest

from mfgsolve.grids import resolvent
from mfgsolve.grids.generator import Dynamics, Generator
from mfgsolve.grids.grid import Bends, Grid

CASES = {
    "_Banded": ((30,), 3, 0),
    "_Bordered": ((30,), 9, 2),
    "_Factorised": ((8,), 40, 0),
    "_Factorised with jumps": ((12, 20), 2, 30),
    "_Iterated": ((6, 7), 10, 1),
}


def random_generator(counts, states, targets, batch=2):
    grid, rng = Grid([np.linspace(0, 1, count) ** 2 for count in counts], states), np.random.default_rng(0)
    shape = (batch, grid.size, len(counts))
    neighbours = (np.eye(states, k=1) + np.eye(states, k=-1))[grid.state] * rng.random((batch, grid.size, states))
    places = rng.random((max(targets, 1), len(counts)))[
        rng.integers(max(targets, 1), size=(*shape[:2], bool(targets) * 1))
    ]
    jumps = rng.random(places.shape[:-1]) * (rng.random(places.shape[:-1]) < 0.5)
    return Generator(
        grid, Dynamics(None, None, rng.normal(size=shape), rng.random(shape) / 9, neighbours, jumps, places)
    )


@pytest.mark.parametrize("shift", [0.05, 0.3 + 2j])
@pytest.mark.parametrize("name", CASES)
def test_each_method_solves_both_ways(name, shift):
    generator = random_generator(*CASES[name])
    matrix, solver = generator.matrix().toarray(), resolvent.Resolvent(generator, shift)
    assert type(getattr(solver.factors, "blocks", [solver.factors])[0]).__name__ == name.split()[0]
    assert np.abs(matrix.sum(1)).max() < 1e-9
    right, system = np.cos(np.arange(2 * len(matrix))).reshape(-1, 2) + 0 * shift, shift * np.eye(len(matrix)) - matrix
    for forward in (False, True):
        wanted = np.linalg.solve(system.T if forward else system, right)
        assert solver.solve(right, forward=forward) == pytest.approx(wanted, abs=1e-6 * np.abs(wanted).max())
        near = solver.solve_near(1.001 * wanted[:, 0], right[:, 0], forward=forward)
        assert near == pytest.approx(wanted[:, 0], abs=1e-6 * np.abs(wanted).max())


def test_nan_never_makes_a_solve_for_one_aggregate_state_reach_outside_it():
    generator = random_generator((30,), 9, 0)
    size = generator.grid.size
    solver = resolvent.Resolvent(generator, np.where(np.arange(2 * size) == 0, np.nan, 0.05).reshape(2, -1))
    assert np.array_equal(solver.factors.pivots // size, np.repeat([0, 1], size))
    assert np.isnan(solver.solve(np.ones(size), block=0)).any()


def test_iteration_finds_the_stationary_masses():
    generator = random_generator(*CASES["_Iterated"], batch=1)
    mass = generator.stationary(np.zeros(10, int), np.ones(1))
    assert mass.sum() == pytest.approx(1) and np.abs(generator.forward(mass)).sum() < 1e-6


def test_differences_that_allow_for_its_bend_are_exact_for_a_logarithm():
    plain = Grid([np.geomspace(1, 100, 12)], 1)
    grid = plain.bent(Bends(plain, Bends.distances(plain, plain) / plain.x))
    forward, backward, _ = grid.differences(np.log(grid.x[:, 0]))
    assert forward[:-1] == pytest.approx(1 / grid.x[:-1])
    assert (
        np.abs(backward[1:] * grid.x[1:] - 1).max()
        < 0.03
        < 0.2
        < (plain.differences(np.log(grid.x[:, 0]))[1] * grid.x - 1).max()
    )
