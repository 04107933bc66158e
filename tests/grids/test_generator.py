"""Each approximation's distribution term against a brute-force version, and properties of the forward equation."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import mfgsolve as mfg
from mfgsolve.approximations.projection import coefficients, slow_modes
from mfgsolve.equations.records import AggregateState
from mfgsolve.grids.generator import Dynamics, Generator
from mfgsolve.grids.grid import Grid
from mfgsolve.grids.resolvent import Resolvent
from mfgsolve.master_equation.simulator import LONGEST_STEP
from tests.conftest import stationary, untrained
from tests.economies import Dispersion
from tests.gallery import Jobs


def random_dynamics(grid, rng, jumps=1):
    axes = len(grid.axes)
    return Dynamics(
        *np.zeros((2, 1, grid.size, 1)),
        rng.normal(size=(1, grid.size, axes)),
        rng.random((1, grid.size, axes)),
        rng.random((1, grid.size, grid.states)) * (1 - grid.indicator),
        rng.random((1, grid.size, jumps)),
        rng.uniform(-1, 5, (1, grid.size, jumps, axes)),
    )


@given(
    st.integers(0, 10**6), st.integers(0, 2), st.integers(2, 3), st.integers(0, 2), st.floats(1e-3, 1e3), st.booleans()
)
def test_a_step_conserves_mass_and_keeps_it_positive(seed, axes, states, jumps, dt, corrected_plan):
    rng = np.random.default_rng(seed)
    grid = Grid(
        [np.cumsum(rng.uniform(0.1, 1, 6)) for _ in range(axes)], states, [rng.random(2) < 0.5 for _ in range(axes)]
    )
    mass = rng.dirichlet(np.full(grid.size, 0.3))[None]
    generator = Generator(grid, random_dynamics(grid, rng, jumps), mass if corrected_plan else None)
    after = generator.step(mass, dt, shares=bool(seed % 2))
    assert after.sum() == pytest.approx(1, abs=1e-9)
    assert after.min() >= -1e-14
    assert generator.forward(mass) == pytest.approx(mass @ generator.matrix().toarray(), abs=1e-12)


@given(st.integers(0, 10**6), st.sampled_from([1, 4, 80]), st.sampled_from([0.05, 0.05 + 2j]), st.booleans())
def test_a_resolvent_inverts_its_matrix_however_many_places_agents_jump_to(seed, places, shift, forward):
    rng, grid = np.random.default_rng(seed), Grid([np.linspace(0, 4, 40)], 2)
    dynamics = Dynamics(*map(np.concatenate, zip(*(random_dynamics(grid, rng) for _ in range(3)))))
    targets = rng.uniform(0, 4, (3, places))[:, np.arange(grid.size) % places, None, None]
    rates = dynamics.jump_rates * np.array([1, 0, 1])[:, None, None]
    generator = Generator(grid, dynamics._replace(jump_rates=rates, jump_targets=targets))
    matrix, right = shift * np.eye(3 * grid.size) - generator.matrix().toarray(), rng.random((3 * grid.size, 2))
    resolvent, answer = Resolvent(generator, shift), np.linalg.solve(matrix.T if forward else matrix, right)
    assert resolvent.solve(right, forward=forward) == pytest.approx(answer, rel=1e-9)
    last = slice(2 * grid.size, None)
    assert resolvent.solve(right[last, 0], forward=forward, block=2) == pytest.approx(answer[last, 0], rel=1e-9)


def test_a_step_is_second_order_in_time():
    rng, grid = np.random.default_rng(0), Grid([np.linspace(0, 4, 5)], 2)
    generator, start = Generator(grid, random_dynamics(grid, rng)), rng.dirichlet(np.ones(10))[None]
    errors = []
    for count in (10, 20):
        mass = start
        for _ in range(count):
            mass = generator.step(mass, 1 / count)
        errors.append(np.abs(mass - start @ linalg.expm(generator.matrix().toarray())).max())
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_shares_stay_second_order_however_fast_agents_cross_the_cells():
    grid = Grid([np.linspace(0, 1, 200)], 2)
    dynamics = random_dynamics(grid, np.random.default_rng(0), 0)._replace(rates=1 - grid.indicator[None])
    generator, mass = Generator(grid, dynamics), grid.indicator[None, :, 0] / 200
    for _ in range(5):
        mass = generator.step(mass, 0.1, shares=True)
    assert mass[0] @ grid.indicator[:, 1] == pytest.approx((1 - np.exp(-1)) / 2, rel=3e-3)


def tensors(dynamics):
    return Dynamics(*map(tf.constant, dynamics))


def test_raw_masses_move_by_inflow_minus_outflow():
    representation = untrained(mfg.KrusellSmith(), mfg.DiscreteState(6, pooled=False)).representation
    grid, rng = representation.grid, np.random.default_rng(1)
    dynamics, mass = random_dynamics(grid, rng, 0), rng.dirichlet(np.ones(12))
    expected, width = np.zeros((6, 2)), np.diff(grid.axes[0])[0]
    for node, (i, j) in enumerate(np.ndindex(6, 2)):
        drift = dynamics.drift[0, node, 0]
        moves = [
            ((i, 1 - j), dynamics.rates[0, node, 1 - j]),
            ((np.clip(i + int(np.sign(drift)), 0, 5), j), abs(drift) / width),
        ]
        for target, rate in moves:
            expected[target] += rate * mass[node]
            expected[i, j] -= rate * mass[node]
    motion = representation.motion(tf.constant(mass[None, :, None]), tensors(dynamics))
    drift = motion.drift[0, 0].numpy() + representation.error
    assert drift @ representation.decoder == pytest.approx(expected.ravel(), abs=1e-12)


@pytest.mark.parametrize(
    "approximation",
    [mfg.DiscreteState(), mfg.Projection(5, moments=[lambda x: x.k, lambda x: x.k**2]), mfg.FiniteAgent(50)],
)
def test_pooled_mean_and_variance_move_as_the_agents_do(approximation):
    representation = untrained(Dispersion(), approximation).representation
    baseline, grid = representation.baseline, representation.grid
    dynamics, k = baseline.dynamics(grid), grid.x[:, 0]
    population = representation.represent(baseline.ladders[:1, 0])
    drift = representation.motion(tf.constant(population), tensors(dynamics)).drift[0, 0].numpy()
    for power in (1, 2):
        jump = dynamics.jump_rates[0, :, 0] * (dynamics.jump_targets[0, :, 0, 0] ** power - k**power)
        expected = population[0, :, 0] @ (power * k ** (power - 1) * dynamics.drift[0, :, 0] + jump)
        assert drift @ representation.decoder @ k**power == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("pooled", [True, False])
def test_other_agents_term_is_the_sum_over_agents(pooled):
    """For a quadratic function of the code, against moving and switching each of four agents in turn."""
    representation = untrained(mfg.KrusellSmith(), mfg.FiniteAgent(5, pooled=pooled)).representation
    grid, rng = representation.baseline.grid, np.random.default_rng(2)
    nodes, at_rest = np.array([80, 121, 160, 201]), representation.baseline.dynamics(grid)
    dynamics = at_rest if pooled else Dynamics(*(part[:, nodes] for part in at_rest))
    slope, bend = rng.normal(size=representation.size), rng.normal(size=(representation.size,) * 2)

    def value(x, state):
        code = representation.code(tf.constant(representation.from_agents(x[None], state[None])))[0, 0].numpy()
        return code @ slope + code @ bend @ code

    x, state, expected = grid.x[nodes], grid.state[nodes], 0.0
    for unit, node in zip(np.eye(4, dtype=int), nodes):
        expected += (
            at_rest.drift[0, node, 0]
            * (value(x + 1e-6 * unit[:, None], state) - value(x - 1e-6 * unit[:, None], state))
            / 2e-6
        )
        expected += 0.4 * (value(x, state ^ unit) - value(x, state))
    population = tf.constant(representation.from_agents(x[None], state[None]))
    drift, noise, rates, jumps = (part[0].numpy() for part in representation.motion(population, tensors(dynamics)))
    code = representation.code(population)[0, 0].numpy()
    gradient = slope + (bend + bend.T) @ code
    ours = (
        drift[0] @ gradient
        + np.sum(noise @ bend * noise)
        + rates[:, 0] @ (jumps @ gradient + np.sum(jumps @ bend * jumps, -1))
    )
    assert ours == pytest.approx(expected, rel=2e-3)


def test_projection_reproduces_a_linear_forward_equation_exactly():
    """The paper's proposition: on its own eigenfunctions, whatever the test functions are."""
    baseline = stationary(mfg.KrusellSmith())[1]
    grid, rng = baseline.grid.resized([25]), np.random.default_rng(3)
    forward = Generator(grid, baseline.dynamics(grid)).matrix().toarray().T
    basis = slow_modes(forward, grid.indicator, 5)
    table, start = coefficients(basis, grid.x, rng.normal(size=(grid.size, 9))), rng.normal(size=len(basis))
    projected = start @ linalg.expm(3 * basis @ forward.T @ table) @ basis
    assert projected == pytest.approx(linalg.expm(3 * forward) @ (start @ basis), abs=1e-9)
    assert basis @ grid.indicator == pytest.approx(0, abs=1e-10)


def test_complex_pairs_stay_together():
    cycle = np.roll(np.eye(8), 1, 0) - np.eye(8)
    basis = slow_modes(cycle, np.ones((8, 1)), 1)
    assert len(basis) == 2
    assert cycle @ basis.T == pytest.approx(basis.T @ (basis @ cycle @ basis.T), abs=1e-12)


def test_rotation_isolates_the_chosen_moment_and_matches_it():
    tests = [lambda x, k=k: tf.exp(-x.a / k) for k in range(1, 7)]
    chosen = mfg.Projection(4, moments=[lambda x: x.a**2], test_functions=tests, weights=np.arange(1.0, 7))
    representation = untrained(mfg.KrusellSmith(), chosen).representation
    squares, masses = representation.grid.x[:, 0] ** 2, representation.baseline.ladders[0]
    effects = representation.decoder @ squares
    assert representation.represent(masses)[..., 0] @ squares == pytest.approx(masses @ squares, rel=1e-5)
    assert effects[1:] == pytest.approx(0, abs=1e-6 * abs(effects[0]))


def test_job_finding_limits_the_step_only_where_shocks_move_unemployment():
    def longest(economy):
        equilibrium = untrained(economy)
        return equilibrium.simulator.longest_step(
            AggregateState(equilibrium.baseline.centre, equilibrium.baseline.mass)
        )

    assert longest(Jobs()) == pytest.approx(LONGEST_STEP / 2.0)
    assert longest(Jobs(cyclical=0.0)) > 1.5 * LONGEST_STEP / 2.0
