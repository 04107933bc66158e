"""Every refusal names the parameter and its value, and comes before any training."""

import numpy as np
import pandas as pd
import psutil
import pytest

import mfgsolve as mfg
from mfgsolve.classical.economy_checks import check_primitives
from mfgsolve.support.memory import available
from mfgsolve.training.request import checked_request

NAN = float("nan")
THREE = dict(beta=[-2, -2.2, -2.4], chi=[1, 0.5, 0], tau=0.1 * (1 - np.eye(3)))


@pytest.mark.parametrize(
    ("kind", "parameters", "message"),
    [
        (mfg.KrusellSmith, dict(gamma=NAN), "gamma=nan"),
        (mfg.KrusellSmith, dict(gamma="3"), "gamma='3'"),
        (mfg.KrusellSmith, dict(rho=-0.05), "rho=-0.05.*positive"),
        (mfg.KrusellSmith, dict(alpha=1.5), "alpha=1.5"),
        (mfg.KrusellSmith, dict(gama=3), "gama=3.*Did you mean 'gamma'"),
        (mfg.KrusellSmith, dict(labor=(0.3, NAN)), "labor=.*NaN"),
        (mfg.KrusellSmith, dict(labor=(0.3, 1, 1.7)), "switching_rates=.*3 x 3"),
        (mfg.KrusellSmith, dict(switching_rates=(0.4, 0)), "switching_rates=.*reducible"),
        (mfg.KrusellSmith, dict(switching_rates=(0.4, -1)), "switching_rates=.*negative"),
        (mfg.KrusellSmith, dict(switching_rates=[[0.9, 0.1], [0.1, 0.9]]), "not probabilities"),
        (mfg.KrusellSmith, dict(a_min=25), "a_max=20.*a_min=25"),
        (mfg.Aiyagari, dict(sigma=0.01), "sigma=0.01.*KrusellSmith"),
        (mfg.FirmDynamics, dict(theta=0.5), "theta=0.5"),
        (mfg.Spatial, {**THREE, "chi": [1, 2]}, r"chi.shape=\(2,\)"),
        (mfg.Spatial, {**THREE, "tau": -np.ones((3, 3))}, r"tau\[0, 0\]=-1"),
        (mfg.Spatial, {**THREE, "beta": [1, NAN, 2]}, "beta=.*NaN"),
        (
            mfg.Spatial,
            {**THREE, "beta": pd.Series([1, 2, 3], list("abc")), "chi": pd.Series([1, 2, 3], list("abd"))},
            "missing here: .'c'",
        ),
        (mfg.FiniteAgent, dict(agents=1), "agents=1"),
        (mfg.Projection, dict(modes=0), "modes=0"),
        (mfg.MLP, dict(activation="relu"), "activation='relu'"),
        (mfg.Training, dict(steps=-1), "steps=-1"),
    ],
)
def test_constructors(kind, parameters, message):
    with pytest.raises(mfg.ParameterError, match=message):
        kind(**parameters)


@pytest.mark.parametrize(
    ("economy", "options", "message"),
    [
        (mfg.KrusellSmith, {}, "give an instance"),
        (mfg.KrusellSmith(a_max=5), {}, "a_max=5 is too short.*Move a_max to about"),
        (mfg.KrusellSmith(a_min=-30, kappa=0), {}, "a_min=-30 is beyond the natural limit"),
        (mfg.KrusellSmith(), dict(approximation="projecton"), "Did you mean 'projection'"),
        (mfg.KrusellSmith(), dict(optimizer="adamm"), "Did you mean 'adam"),
        (mfg.KrusellSmith(), dict(seed=-1), "seed=-1"),
        (mfg.KrusellSmith(), dict(parameters={"a_lb": (1, 0)}), "low < high"),
        (mfg.KrusellSmith(), dict(parameters={"labor": (0, 1)}), "one number"),
        (mfg.KrusellSmith(), dict(parameters={"a_min": (-1, 0)}), "moves the state space"),
        (mfg.KrusellSmith(), dict(network=mfg.MLP((10**6, 10**6))), "needs about [0-9,.]+ GB"),
        (mfg.KrusellSmith(), dict(approximation=mfg.DiscreteState(10**9)), "DiscreteState.*needs about"),
        (mfg.Spatial(**THREE), dict(approximation="finite_agent"), "Use approximation='discrete_state'"),
        (mfg.Spatial(**THREE), dict(approximation="projection"), "Use approximation='discrete_state'"),
    ],
)
def test_solve(economy, options, message, monkeypatch):
    monkeypatch.setattr("mfgsolve.training.run.train", lambda *_: pytest.fail("training began"))
    with pytest.raises(mfg.ParameterError, match=message):
        mfg.solve(economy, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.simulate([]), "z_values=.*empty"),
        (lambda s: s.simulate(pd.Series([0, NAN])), "z_values=.*NaN"),
        (lambda s: s.simulate([0.0], dt=0), "dt=0"),
        (lambda s: s.simulate(), "give either z_values"),
        (lambda s: s.simulate(horizon=1e9, paths=10**6), "needs about"),
        (lambda s: s.simulate([0.0], start=[1, 2]), "give a Distribution"),
        (
            lambda s: s.simulate([0.0], start=mfg.Distribution([0, 500], [[0.5, 0], [0, 0.5]])),
            "outside the solved range",
        ),
        (lambda s: s.policy([1.0], state=2), "state=2"),
        (lambda s: s.policy([NAN]), "x=.*NaN"),
        (lambda s: s.outcome("savings", 1.0), "Did you mean 'saving'"),
        (lambda s: s.at(a_lb=0.5), "train over it first"),
        (lambda s: s.save("solution.h5"), "ends in .keras"),
    ],
)
def test_solution(saved, call, message):
    with pytest.raises(mfg.ParameterError, match=message):
        call(saved)


def test_pandas_labels_are_matched_and_carried():
    tau = np.array([[0, 0.1, 0.9], [0.3, 0, 0.2], [0.05, 0.6, 0]])
    names, shuffled = ["north", "south", "west"], ["west", "north", "south"]
    labelled = mfg.Spatial(
        pd.Series(THREE["beta"], names),
        pd.Series(THREE["chi"], names)[shuffled],
        pd.DataFrame(tau, names, names).loc[shuffled, names[::-1]],
    )
    table = mfg.stationary_equilibrium(labelled, z=0.02).to_pandas()
    assert table.index.tolist() == names
    assert table["population"].to_numpy() == pytest.approx(
        mfg.stationary_equilibrium(mfg.Spatial(**{**THREE, "tau": tau}), z=0.02)["population"]
    )


def many_states(count):
    return mfg.KrusellSmith(
        labor=np.linspace(0.3, 1.7, count), switching_rates=np.eye(count, k=1) + np.eye(count, k=-1)
    )


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        (lambda _: mfg.stationary_equilibrium(mfg.TwoAssets(), grid=100_000), "100,000 by 100,000 nodes"),
        (lambda _: mfg.stationary_equilibrium(mfg.KrusellSmith(), resolution=1e7), "Lower resolution"),
        (lambda _: mfg.solve(mfg.KrusellSmith(), resolution=1e7), "Lower resolution"),
        (lambda _: mfg.finite_difference_transition(mfg.KrusellSmith(), np.zeros(10**6)), "1,000,000 steps"),
        (lambda _: mfg.solve(many_states(600)), "discrete_states=600"),
        (lambda saved: saved.impulse_response(0.01, 1e7), "horizon=1"),
        (lambda saved: saved.transition(None, 1e7), "horizon=1"),
    ],
)
def test_a_request_that_is_too_large_is_refused_with_its_size(saved, request_, cause):
    with pytest.raises(mfg.ParameterError, match=cause) as error:
        request_(saved)
    assert "GB of memory" in str(error.value)


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="the system has no limit on addresses")
def test_a_limit_on_addresses_counts(monkeypatch):
    limit = psutil.Process().memory_info().vms + 10**8
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (limit, limit))
    assert available() < 2e8


def test_an_activation_does_not_silently_take_the_limits_out():
    with pytest.raises(mfg.ParameterError, match="form='plain'"):
        mfg.MLP(form="corrected", output_activation="softplus")
    with pytest.warns(UserWarning, match="no limits built in"):
        chosen = {"network": mfg.MLP(output_activation="softplus"), "seed": 0}
        assert checked_request(check_primitives(mfg.KrusellSmith()), chosen).network.form == "plain"
