import numpy as np
import pytest

import mfgsolve as mfg
from mfgsolve.samplers.base import Feedback
from mfgsolve.samplers.mixture import SAMPLERS
from mfgsolve.training.defaults import for_rounds
from tests.conftest import untrained


@pytest.fixture(scope="module")
def equilibrium(saved):
    return saved.model.equilibrium


def rng(seed=0):
    return np.random.default_rng(seed)


@pytest.mark.parametrize("name", sorted(SAMPLERS))
def test_draws_are_seeded_distributions_in_range(equilibrium, name):
    sampler = SAMPLERS[name]().bound(equilibrium.representation)
    first, again, other = (sampler.draw(rng(seed), (8, 6)) for seed in (0, 0, 1))
    assert all(map(np.array_equal, first, again)) and not np.array_equal(first.x, other.x)
    assert first.population.sum(1) == pytest.approx(1) and first.population.min() >= 0
    assert np.abs(first.exogenous).max() <= 0.04 and first.x.min() >= 1e-6
    assert first.indicator.sum((0, 1)).tolist() == [24, 24]


@pytest.mark.parametrize("approximation", [mfg.FiniteAgent(41, pooled=False), mfg.Projection(5), mfg.DiscreteState()])
def test_moment_sampling_hits_the_drawn_mean(approximation):
    representation = untrained(mfg.KrusellSmith(), approximation).representation
    x, _, mass = representation.crowd(representation.with_means(np.array([4.5, 5.5]), rng()))
    assert np.sum(x * mass, (1, 2)) == pytest.approx([4.5, 5.5], rel=1e-6)


def test_active_sampling_follows_the_residual(equilibrium):
    sampler = mfg.Active(mfg.Uniform(), share=0.5, start=0.2).bound(equilibrium.representation)
    feedback = Feedback(lambda batch: (batch.x[..., 0] > 17.6) * 1.0, (16, 32), equilibrium.simulator)
    shares = []
    for progress in (0.1, 0.3):
        sampler.update(feedback, rng(), progress)
        shares.append(np.mean(sampler.draw(rng(), (32, 32)).x > 17.4))
    assert shares == pytest.approx([0.13, 0.565], abs=0.05)


def test_ergodic_sampling_settles_and_restores(equilibrium):
    sampler, copy = (mfg.Ergodic(paths=8, steps=60).bound(equilibrium.representation) for _ in range(2))
    before = np.std(sampler.masses @ equilibrium.grid.x)
    sampler.update(Feedback(None, (8, 4), equilibrium.simulator), rng(), 0.5)
    assert np.std(sampler.masses @ equilibrium.grid.x) < before / 3
    copy.restore(sampler.state())
    assert np.array_equal(copy.draw(rng(), (4, 2)).population, sampler.draw(rng(), (4, 2)).population)


def test_mixture_follows_its_schedule(equilibrium):
    class Boom(mfg.Sampler):
        def aggregates(self, rng, count):
            return np.ones((count, 1)), super().aggregates(rng, count)[1]

    sampler = mfg.Mixture([(mfg.Uniform(), (1, 0.2)), (Boom(), lambda progress: 0.8 * progress)]).bound(
        equilibrium.representation
    )
    assert [int(np.sum(sampler.draw(rng(), (10, 1), progress).exogenous == 1)) for progress in (0, 0.5, 1)] == [0, 4, 8]


def test_further_rounds_take_half_of_their_states_from_simulations(equilibrium):
    plain = mfg.MixedSteadyState()
    sampler = for_rounds(plain, equilibrium.representation).bound(equilibrium.representation)
    first = plain.bound(equilibrium.representation).draw(rng(), (10, 2))
    assert np.array_equal(sampler.draw(rng(), (10, 2), 0.9).population, first.population)
    sampler.restore({})
    sampler.update(Feedback(None, (10, 2), equilibrium.simulator), rng(), 1.0)
    assert np.isin(sampler.draw(rng(), (10, 2), 1.0).exogenous, sampler.state()["1.exogenous"]).sum() == 5


@pytest.mark.slow
def test_with_stops_most_states_come_from_paths_after_jumps():
    equilibrium = untrained(mfg.LumpyInvestment())
    baseline, representation = equilibrium.baseline, equilibrium.representation
    sampler, resumed = (for_rounds(mfg.MixedSteadyState(), representation).bound(representation) for _ in range(2))
    for _ in range(4):
        sampler.update(Feedback(None, (10, 2), equilibrium.simulator), rng(), 0.5)
    shocks, masses = (sampler.state()[f"1.{name}"] for name in ("exogenous", "masses"))
    assert np.all((baseline.low <= shocks) & (shocks <= baseline.high)) and np.ptp(shocks) > baseline.high
    assert masses.min() >= 0 and masses.sum(-1) == pytest.approx(1)
    assert [np.isin(sampler.draw(rng(), (10, 2), at).exogenous, shocks).sum() for at in (0.1, 0.5)] == [0, 7]
    resumed.restore(sampler.state())
    assert np.array_equal(*(each.draw(rng(), (10, 2), 1.0).population for each in (sampler, resumed)))
