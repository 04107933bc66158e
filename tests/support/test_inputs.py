"""Input as economists bring it."""

import dataclasses
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from scipy import linalg

import mfgsolve as mfg
from mfgsolve.support.memory import cgroup_limit
from tests.gallery import Savers
from tests.support.test_validation import THREE

SE = mfg.stationary_equilibrium


def test_labels_are_aligned_and_reach_queries():
    rates = pd.DataFrame([[0, 0.1], [2, 0]], ["e", "u"], ["e", "u"])
    rest = SE(mfg.KrusellSmith(labor=pd.Series({"u": 0.3, "e": 1.7}), switching_rates=rates, a_max=40), resolution=0.3)
    plain = SE(mfg.KrusellSmith(switching_rates=(2, 0.1), a_max=40), resolution=0.3)
    assert rest["K"] == pytest.approx(plain["K"]) and rest.policy(1.0, "e") == pytest.approx(plain.policy(1.0, 1))


def test_a_start_is_aligned_or_refused():
    economy = mfg.Spatial(**THREE)
    path = mfg.finite_difference_transition(economy, [0.0] * 3, start=pd.Series({2: 0.5, 0: 0.2, 1: 0.3}))
    assert path["population"][0] == pytest.approx([0.2, 0.3, 0.5])
    with pytest.raises(mfg.ParameterError, match="same labels"):
        mfg.finite_difference_transition(economy, [0.0], start=pd.Series({"a": 0.5, "b": 0.2, "c": 0.3}))


def test_tables_from_csv_files():
    costs = pd.read_csv(io.StringIO(",20,10\n10,0.3,0\n20,0,0.1"), index_col=0)
    places = pd.read_csv(io.StringIO("place,beta,chi\n10,-2,1\n20,-2.2,0"))
    economy = mfg.Spatial(places.beta, places.chi, costs, labels=places.place)
    assert economy.tau == ((0, 0.3), (0.1, 0)) and economy.labels == (10, 20)
    with pytest.raises(mfg.ParameterError, match="index_col=0"):
        mfg.Spatial(
            places.beta, places.chi, pd.read_csv(io.StringIO(",20,10\n10,0.3,0\n20,0,0.1")), labels=places.place
        )
    with pytest.raises(mfg.ParameterError, match="decimal comma"):
        mfg.Spatial(pd.Series(["-2,0", "-2,2"]), [1, 0], [[0, 1], [1, 0]])


def test_parameters_that_would_be_ignored():
    class Shadowed(mfg.KrusellSmith):
        gamma = 5.0

    with pytest.raises(mfg.EconomyError, match=r"gamma: float = 5.0"):
        Shadowed()
    assert dataclasses.replace(mfg.Spatial(), cost_seed=1).tau == mfg.Spatial(cost_seed=1).tau != mfg.Spatial().tau
    with pytest.raises(mfg.ParameterError, match="rho = -log"):
        mfg.KrusellSmith(beta=0.96)


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [np.arange(0.5, 1.5, 0.1)[5], 1 + 1e-7, np.array(1.0)])
def test_risk_aversion_near_one(gamma):
    assert SE(mfg.KrusellSmith(gamma=gamma), grid=100)["K"] == pytest.approx(
        SE(mfg.KrusellSmith(gamma=1), grid=100)["K"]
    )


def test_probabilities_and_rounded_generators():
    generator = np.array([[-0.4, 0.4, 0], [0.1, -0.4, 0.3], [0, 0.2, -0.2]]) / 3
    quarterly = linalg.expm(generator / 4)
    assert mfg.rates_from_probabilities(quarterly, 0.25) == pytest.approx(np.maximum(generator, 0), abs=1e-12)
    for rates in (4 * linalg.logm(quarterly), generator.round(4)):
        assert mfg.KrusellSmith(labor=(1, 2, 3), switching_rates=rates).labor_supply == pytest.approx(27 / 11, rel=1e-3)
    with pytest.raises(mfg.ParameterError, match="rates_from_probabilities"):
        mfg.KrusellSmith(labor=(1, 2, 3), switching_rates=quarterly)


def test_quantiles_stay_on_point_masses():
    distribution = mfg.Distribution([0, 10, 20], [0.4, 0.3, 0.3])
    assert distribution.quantile([0.3, 0.5, 1]).tolist() == [0, 10, 20] and distribution.share_at_limit() == 0.4


def test_a_distribution_from_a_survey_and_from_its_own_table():
    survey = pd.DataFrame({"wealth": [5.0, 0, 5, 1], "weight": [100, 300, 200, 400], "job": list("eueu")})
    sample = mfg.Distribution.from_sample(survey.wealth, survey.weight[::-1], survey.job)
    assert sample.mean() == pytest.approx(1.9) and sample.quantile(0.5) == 1
    assert dict(zip(sample.labels, sample.shares)) == pytest.approx({"e": 0.3, "u": 0.7})
    again = mfg.Distribution(sample.to_pandas()[::-1])
    assert again.masses == pytest.approx(sample.masses) and (again.names, again.labels) == (["wealth"], ["e", "u"])


def test_comparisons_in_methods():
    class Counting(Savers):
        def aggregates(self, z, q, population):
            return {"poor": population.mean(lambda x: x.state == 0)}

    class Narrow(Savers):
        def earnings(self, x, z, q):
            return super().earnings(x, z, q) - tf.where(x.a < 0, 0.02, 0.0)

    assert SE(Counting(), grid=100)["poor"] == pytest.approx(0.5)
    with pytest.raises(mfg.EconomyError, match=r"np.float64\(0.02\)"):
        mfg.check_economy(Narrow())


def test_results_pickle(saved):
    solution, rest, error = pickle.loads(
        pickle.dumps((saved, saved.steady_state(), mfg.ConvergenceError("failed", saved)))
    )
    assert solution.policy(1.0) == rest.policy(1.0) == error.solution.policy(1.0) == saved.policy(1.0)
    assert solution.accuracy.passed and str(error) == "failed"
    path = pickle.loads(pickle.dumps(saved.impulse_response(0.01, 1)))
    assert path.to_pandas().loc[0.3, "K"] == path["K"][3]


@pytest.mark.parametrize(
    ("groups", "file"),
    [("0::/slurm/job/step", "slurm/job/memory.max"), ("7:cpu,memory:/slurm/job", "memory/slurm/memory.limit_in_bytes")],
)
def test_a_batch_jobs_memory_limit_is_seen(tmp_path, groups, file):
    for name, text in (
        ("proc/self/cgroup", groups),
        (f"sys/fs/cgroup/{file}", "5000\n"),
        ("sys/fs/cgroup/memory.max", "max"),
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cgroup_limit(tmp_path) == 5000
