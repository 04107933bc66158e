"""The verdict where only a global solution can be right, and what it tells the user."""

import collections
import dataclasses
import re
import warnings

import keras
import numpy as np
import pytest

import mfgsolve as mfg
from mfgsolve.master_equation.temporary_equilibrium import TemporaryEquilibrium
from mfgsolve.verification.advice import Trained, advised
from mfgsolve.verification.checks import Check
from mfgsolve.verification.report import Accuracy
from tests import risky
from tests.conftest import attempt, extended, solved, untrained
from tests.economies import LinearQuadratic
from tests.new_keynesian import TwoEquations
from tests.references import DATA, KS


def failures(accuracy):
    return {check.name: check for check in accuracy.failures}


@pytest.mark.slow
def test_a_wrong_trap_that_once_passed_does_not_open_as_passed():
    with pytest.warns(UserWarning, match="fails its checks"):
        solution = mfg.load(DATA / "wrong-long-traps.keras", economy=risky.Traps)
    accuracy = solution.accuracy
    assert re.search(
        r"(Y|inflation), t=.* in .*a spell of patience=0.0378", failures(accuracy)["forced_conditions"].where
    )
    assert "result_error" in failures(accuracy)
    assert max(check.tolerance or 0 for check in accuracy.checks) <= 0.2
    assert "The forced paths cover it" in next(check for check in accuracy.checks if check.name == "risk_gap").skipped
    error = abs(risky.Trap(solution).at("inflation", 1) - risky.TRAPS["long_traps"][1])
    assert accuracy.errors["largest"]["inflation"] > error / 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["volatile_capital", extended("volatile_huggett")])
def test_rejects_training_with_half_the_second_order_terms(name, monkeypatch):
    def halved(self, *arguments):
        motion, drift, volatility = whole(self, *arguments)
        return motion, drift, 0.5**0.5 * volatility

    whole = TemporaryEquilibrium.motion
    monkeypatch.setattr("mfgsolve.equations.compilation._GRAPHS", collections.OrderedDict())
    monkeypatch.setattr(TemporaryEquilibrium, "motion", halved)
    solution, (result, right) = attempt(risky.CASES[name], training=mfg.Training(steps=150)), risky.SHIFTS[name]
    shift = solution.steady_state()[result] - mfg.stationary_equilibrium(solution.economy)[result]
    assert shift / right == pytest.approx(0.5, abs=0.1)
    # The check's own effect is from one grid. For capital it is a fifth too large, which adds 0.09 to the gap.
    assert 0.4 < solution.accuracy["risk_gap"] < 0.7 and "risk_gap" in failures(solution.accuracy)
    assert not {"residual", "policy_gap"} & set(failures(solution.accuracy))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("economy", "floorless"),
    [
        (TwoEquations(), TwoEquations(floor=-1.0)),
        extended(risky.CASES["frequent_floor"], dataclasses.replace(risky.CASES["frequent_floor"], floor=-1.0)),
    ],
)
def test_rejects_training_as_if_there_were_no_floor(economy, floorless, tmp_path):
    solved(floorless).save(tmp_path / "floorless.keras")
    with pytest.warns(mfg.EquationsChangedWarning):
        solution = mfg.load(tmp_path / "floorless.keras", economy=economy)
    assert "a jump of" in failures(solution.check())["result_error"].where


def test_the_verdict_of_an_early_format_counts_for_nothing_however_often_it_is_saved(tmp_path):
    with mfg.unchecked(), pytest.warns(UserWarning, match="earlier release"):
        mfg.load(DATA / "solution-format-1.keras").save(tmp_path / "again.keras")
    assert list(failures(keras.models.load_model(tmp_path / "again.keras").accuracy)) == ["outdated"]
    assert mfg.load(tmp_path / "again.keras").accuracy.passed


def test_a_right_answer_passes_again_and_knows_its_error(tmp_path):
    with warnings.catch_warnings(action="error", category=UserWarning):
        solution = mfg.load(DATA / "solution-format-1.keras")
    accuracy = solution.accuracy
    assert accuracy.passed and repr(accuracy).splitlines()[2].startswith("Estimated error")
    error = abs(solution.steady_state()["K"] - KS["K"] - mfg.risk_effect(solution.economy)["K"])
    assert error / 3 < accuracy.errors["at_rest"]["K"] < 1e-3 * KS["K"]
    solution.save(tmp_path / "checked.keras")
    assert repr(mfg.load(tmp_path / "checked.keras").accuracy) == repr(accuracy)


def test_euler_errors_come_with_their_states(saved):
    errors, table = (saved.euler_errors(paths=2, dates=3, states=states) for states in (False, True))
    assert list(table) == ["date", "path", "a", "state", "z", "error"]
    assert np.array_equal(table["error"], errors.ravel())
    assert (table.groupby(["date", "path"])["z"].nunique() == 1).all() and table["z"].nunique() == 6


FLAT, FALLING = np.ones(300), np.geomspace(1, 1e-8, 300)


@pytest.mark.parametrize(
    ("failing", "losses", "optimizer", "wanted"),
    [
        ("residual", FALLING, mfg.GaussNewton(), r"Train longer.*steps=600"),
        ("residual", FLAT, mfg.GaussNewton(), r"larger network: network=MLP\(\(9, 9, 9\)\)"),
        ("policy_gap", FLAT, mfg.GaussNewton(), "resolution=2"),
        ("result_error", FLAT, mfg.GaussNewton(), "magnifies"),
        ("policy_gap", FLAT, mfg.GaussNewton(pseudo_time=False), "spurious. Use the default optimiser"),
    ],
)
def test_advice_fits_the_case(failing, losses, optimizer, wanted):
    request = collections.namedtuple("Request", "optimizer resolution")(optimizer, 1.0)
    trained = Trained(untrained(LinearQuadratic()), losses, request)
    (check,) = advised(Accuracy((Check(failing, failing, 0.01, 0.003),)), trained).checks
    assert re.search(wanted, check.advice)
    assert ("default optimiser" in check.advice) == (not optimizer.pseudo_time)


@pytest.mark.slow
def test_a_blurred_effect_of_risk_earns_more_rounds_of_which_the_best_is_kept(monkeypatch, capsys):
    shares, seen = [0.05, 0.03, 0.04], []

    def blur(risk, equilibrium, accuracy):
        seen.append(equilibrium.weights()[0])
        return shares.pop(0)

    monkeypatch.setattr("mfgsolve.attempt.assess", lambda *_: Accuracy(()))
    monkeypatch.setattr("mfgsolve.verification.sharpness.blur", blur)
    solution = mfg.solve(LinearQuadratic(), network=mfg.MLP((4,)))
    assert [np.array_equal(each, solution.model.equilibrium.weights()[0]) for each in seen] == [False, True, False]
    assert "known to 5%. Training goes on for another round." in capsys.readouterr().err


@pytest.mark.slow
def test_a_retry_says_why_and_where(monkeypatch, capsys):
    verdicts = [Accuracy((Check("euler", "Euler errors", value, 0.003, where="x=1"),)) for value in (0.01, 0.001)]
    monkeypatch.setattr("mfgsolve.attempt.assess", lambda *_: verdicts.pop(0))
    assert mfg.solve(LinearQuadratic(), network=mfg.MLP((4,))).accuracy.passed
    said = "Euler errors is 1.00%, above 0.30% (worst at x=1). Training goes on for another round."
    assert said in capsys.readouterr().err
