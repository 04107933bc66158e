"""How a solve with default settings looks after itself."""

from types import SimpleNamespace

import numpy as np
import pytest

import mfgsolve as mfg
from mfgsolve import solver
from mfgsolve.training.request import checked_request
from mfgsolve.verification.checks import Check
from mfgsolve.verification.recovery import Lookout, next_request
from mfgsolve.verification.report import Accuracy
from tests.conftest import stationary, untrained


def test_a_run_that_strays_is_stopped_and_restarted_with_shorter_steps():
    equilibrium, model = untrained(mfg.KrusellSmith()), type("Model", (), {"stop_training": False})()
    lookout = Lookout(equilibrium, active=True)
    lookout.set_model(model)
    for epoch in range(2, 5):
        assert not model.stop_training
        lookout.on_epoch_end(epoch)
        equilibrium.trial.network.head.bias.assign_add(np.full(equilibrium.trial.network.head.bias.shape, 0.1))
    assert model.stop_training and lookout.strayed
    request, failure = (
        checked_request(equilibrium.baseline.compiled, {"seed": 0}),
        Accuracy((Check("residual", "", 1.0, 0.0),)),
    )
    assert (
        next_request(request, equilibrium.baseline, failure, True)[0].optimizer.longest_step
        < request.optimizer.longest_step
    )


def test_a_near_miss_gets_a_larger_network_once_and_only_by_default():
    baseline, failure = stationary(mfg.KrusellSmith())[1], Accuracy((Check("residual", "", 1.0, 0.5),))
    first = checked_request(baseline.compiled, {"seed": 0})
    second, remedy = next_request(first, baseline, failure, False)
    assert "wider network and more modes and more moments" in remedy and second.more_modes > first.more_modes
    assert second.network.widths > first.network.widths and second.approximation.features > first.approximation.features
    assert next_request(second, baseline, failure, False)[0] is first.instead
    far = Accuracy((Check("residual", "", 1.0, 0.1),))
    assert next_request(first, baseline, far, False)[0] is first.instead
    named = checked_request(baseline.compiled, {"seed": 0, "network": "mlp"}).instead
    assert next_request(named, baseline, failure, False) is None


@pytest.mark.parametrize(
    ("second", "strayed", "kept"),
    [(0.5, False, 0.02), (np.nan, False, 0.02), (0.011, True, 0.02), (0.015, False, 0.015)],
)
def test_an_error_holds_the_attempt_that_came_nearest(monkeypatch, second, strayed, kept):
    verdicts = iter([(0.02, False), (second, strayed)])

    def trained(*arguments, **options):
        value, lost = next(verdicts)
        return solver.Attempt(None, {}, Accuracy((Check("residual", "Residual", value, 0.01),)), lost)

    monkeypatch.setattr(solver, "attempted", trained)
    monkeypatch.setattr(solver, "_solution", lambda attempt, *others: attempt)
    monkeypatch.setattr(
        solver.Yardstick, "build", lambda *_: SimpleNamespace(baseline=stationary(mfg.KrusellSmith())[1])
    )
    with pytest.raises(mfg.ConvergenceError, match=f"Residual is {kept:.2%}") as caught:
        mfg.solve(mfg.KrusellSmith(), sampler="uniform", verbose=False)
    assert caught.value.solution.accuracy["residual"] == kept
