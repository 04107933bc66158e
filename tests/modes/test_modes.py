"""The value in modes: its differences, its equations, and all that takes a solution."""

import functools
import shutil

import keras
import numpy as np
import pytest
import tensorflow as tf

import mfgsolve as mfg
from mfgsolve import attempt as attempt_module
from mfgsolve import solver
from mfgsolve.classical.economy_checks import check_primitives
from mfgsolve.equations.records import AggregateState
from mfgsolve.master_equation.stencil import Batch
from mfgsolve.modes.axes import Axis, fitted, interpolated
from mfgsolve.modes.edges import edges
from mfgsolve.modes.layout import FIRST_NODES, fitted_scheme
from mfgsolve.samplers.base import Feedback
from mfgsolve.samplers.onward import Onward
from mfgsolve.training.request import checked_request
from mfgsolve.training.run import Run
from mfgsolve.trial.layout import Layout
from mfgsolve.verification.checks import Check
from mfgsolve.verification.recovery import next_request
from mfgsolve.verification.report import Accuracy
from mfgsolve.verification.yardstick import Yardstick
from tests import gallery, incomes_at_risk, published, risky, stoppers
from tests.conftest import attempt, extended, solved, stationary
from tests.economies import LinearQuadratic
from tests.references import DATA
from tests.training.test_checkpoints import weights

SHORT = mfg.Training(steps=20, states=16)


@functools.cache
def untrained_run(economy):
    yardstick = Yardstick(*stationary(economy))
    request = checked_request(yardstick.baseline.compiled, {"seed": 0, "training": SHORT})
    equilibrium, basis = attempt_module.untrained(yardstick, request, Layout(), None)
    return Run(equilibrium, request.sampler, request.optimizer, SHORT, 0, None, basis)


def shaken(run, size):
    head, rng = run.equilibrium.trial.network.head, np.random.default_rng(0)
    head.kernel.assign(size * rng.normal(size=head.kernel.shape))
    return Batch(*run.model.schedule.arrays(0, 0)[:4])


@pytest.mark.parametrize("rising", [True, False])
@pytest.mark.parametrize("side", [0, 1])
def test_slopes_follow_a_root_up_to_its_limit(rising, side):
    errors = []
    for count in (40, 80):
        distance = np.linspace(0, 1, count) ** 2
        distance = distance[::-1] if side else distance
        axis, inward = Axis((1 - 2 * side) * distance, [not side, side], [False, False]), 1 - 2 * side
        slopes = axis.slopes(rising) @ (np.sin(distance) - distance**1.5)
        errors.append(np.abs(slopes - inward * (np.cos(distance) - 1.5 * distance**0.5)).max())
    assert errors[1] < errors[0] / 6 and errors[1] < 1e-4


def test_curvatures_and_slopes_know_a_reflecting_end():
    nodes = np.linspace(0, np.pi, 40)
    axis = Axis(nodes, [False, False], [True, True])
    assert axis.curvatures() @ np.cos(nodes) == pytest.approx(-np.cos(nodes), abs=2e-4)
    assert (axis.slopes(True) @ np.cos(nodes))[[0, -1]] == pytest.approx([0, 0], abs=1e-12)


def test_splines_of_two_states_are_exact_for_cubics_in_their_coordinates():
    axes = [
        Axis(np.linspace(0, 4, 9), [True, False], [False] * 2),
        Axis(np.linspace(-1, 1, 6), [False] * 2, [False] * 2),
    ]

    def cubic(a, y):
        return a**1.5 * y**3 - a**0.5 * y

    table = cubic(*np.meshgrid(axes[0].nodes, axes[1].nodes, indexing="ij"))
    x = np.random.default_rng(0).uniform([0, -1], [4, 1], (3, 20, 2))
    found = interpolated(axes, tf.constant(fitted(axes, table.reshape(1, -1))), tf.constant(x))
    assert found.numpy()[..., 0] == pytest.approx(cubic(x[..., 0], x[..., 1]), abs=1e-10)


def test_the_scheme_at_rest_meets_a_closed_form():
    scheme = fitted_scheme(stationary(LinearQuadratic())[1])
    x = scheme.grid.x[:, 0]
    slope = (scheme.first[0] @ scheme.rest)[np.abs(x) < 1.5]
    assert slope == pytest.approx(LinearQuadratic().riccati()[0] * x[np.abs(x) < 1.5], abs=1e-4)


def test_the_measured_error_decides_the_nodes():
    smooth, sharp = (fitted_scheme(stationary(each)[1]) for each in (mfg.Huggett(), gallery.Jobs()))
    assert FIRST_NODES[0] < len(smooth.grid.axes[0]) < len(sharp.grid.axes[0]) / 1.5
    assert sharp.errors[0] < 1e-4 and edges(sharp)[0].sharpness < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("economy", [gallery.Jobs(), mfg.Huggett()], ids=["moving rates", "a market"])
def test_the_equations_have_the_derivatives_that_a_step_assumes(economy):
    run = untrained_run(economy)
    batch, graphs, head = shaken(run, 0.01), run.model.graphs, run.equilibrium.trial.network.head
    # A step leaves out terms in the errors themselves, and the motion of the switches. Both vanish towards rest.
    batch = run.model.schedule._nearer(batch, 0.1)
    before = graphs.at(batch)[0].equations
    head.bias.assign_add(1e-5 * np.cos(np.arange(head.bias.shape[0])))
    after = graphs.at(batch)[0].equations
    expected = tf.linalg.matvec(before.jacobian, after.present - before.present)
    assert np.median(np.linalg.norm(after.own - before.own - expected, axis=1) / np.linalg.norm(expected, axis=1)) < 0.1


def test_tapes_and_differences_give_the_same_aggregate_term():
    run = untrained_run(gallery.Jobs())
    at, equation = run.model.graphs.at(shaken(run, 0.3))[0].equations, run.model.graphs.pure.equation
    taped, differenced = equation.expected_drifts(at)[1].numpy(), equation.differenced(at)[1].numpy()[:, 0]
    assert differenced == pytest.approx(taped, abs=1e-3 * np.abs(taped).max())


def test_no_weights_carry_an_agent_across_a_limit():
    run = untrained_run(gallery.Jobs())
    batch, grid = shaken(run, 3.0), run.equilibrium.grid
    flows = run.equilibrium.simulator.flows(AggregateState(batch.exogenous[:, 0], batch.population[..., 0]))
    assert flows.dynamics.drift[:, : grid.states].min() > -1e-7
    assert np.isfinite(flows.dynamics.control).all()


def test_new_modes_keep_the_function():
    run = untrained_run(mfg.Huggett())
    batch, equilibrium = shaken(run, 0.01), run.equilibrium
    at, x = AggregateState(batch.exogenous[:, 0], batch.population[..., 0]), equilibrium.grid.x[None]
    before, modes = (
        equilibrium.read(x, equilibrium.grid.state[None], at).control,
        equilibrium.trial.modes.values.numpy(),
    )
    assert run.model.graphs.pure.refit(run.model.graphs, [batch, batch._replace(exogenous=-batch.exogenous)])
    assert np.abs(equilibrium.trial.modes.values - modes).max() > 0.1 * np.abs(modes).max()
    assert equilibrium.read(x, equilibrium.grid.state[None], at).control == pytest.approx(before, rel=3e-3)


@pytest.mark.parametrize(
    ("economy", "chosen", "obstacle"),
    [
        (LinearQuadratic(), {}, None),
        (LinearQuadratic(), {"network": "dgm", "optimizer": "adam", "sampler": "ergodic"}, None),
        (LinearQuadratic(), {"approximation": "finite_agent", "training": mfg.Training(steps=9, states=8)}, None),
        (LinearQuadratic(), {"approximation": mfg.DiscreteState(pooled=False)}, "pooled=False"),
        (LinearQuadratic(), {"training": mfg.Training(points=8)}, "points"),
        (LinearQuadratic(), {"training": mfg.Training(shape_weight=1.0)}, "shape_weight"),
        (LinearQuadratic(), {"sampler": mfg.Mixture([(mfg.Active(), 1)])}, "sampler"),
        (stoppers.Calvo(), {}, "stops"),
        (mfg.TwoAssets(), {}, None),
    ],
)
def test_modes_are_the_default_wherever_they_serve(economy, chosen, obstacle):
    compiled = check_primitives(economy)
    assert checked_request(compiled, {"seed": 0, **chosen}).network.form == ("corrected" if obstacle else "modes")
    if obstacle:
        with pytest.raises(mfg.ParameterError, match=f"modes cannot serve .*{obstacle}"):
            checked_request(compiled, {"seed": 0, **chosen, "network": mfg.MLP(form="modes")})


@pytest.mark.parametrize(
    ("economy", "options", "forms"),
    [
        (LinearQuadratic(), {}, ["modes", "modes", "corrected", "corrected"]),
        (LinearQuadratic(), {"network": mfg.MLP((5,))}, ["modes", "corrected"]),
        (LinearQuadratic(), {"network": mfg.MLP(form="modes")}, ["modes"]),
        (LinearQuadratic(), {"training": SHORT}, ["modes"]),
    ],
)
def test_modes_that_fail_give_way_unless_the_user_chose_them_or_the_steps(monkeypatch, economy, options, forms):
    class Tried(Exception):
        pass

    def failing(yardstick, request, *_, **__):
        tried.append(request.network.form)
        return solver.Attempt(None, {}, Accuracy((Check("residual", "", 1.0, 0.5),)), False)

    def end(*_):
        raise Tried

    tried = []
    monkeypatch.setattr(solver, "attempted", failing)
    monkeypatch.setattr(solver, "_solution", end)
    with pytest.raises(Tried):
        mfg.solve(economy, verbose=False, **options)
    assert tried == forms


@pytest.mark.slow
@pytest.mark.parametrize(
    ("economy", "ranges", "obstacle"),
    [
        (gallery.Jobs(benefit=0.0), None, "a natural limit"),
        (mfg.KrusellSmith(), {"a_lb": (0, 1.5)}, "over 32 shapes"),
        extended(mfg.TwoAssets(kink=0.03), None, "a region of inaction"),
    ],
)
def test_what_only_the_stationary_equilibrium_shows_is_found_before_training(monkeypatch, economy, ranges, obstacle):
    def begun(equilibrium, *_):
        raise InterruptedError(equilibrium.trial.network.form)

    monkeypatch.setattr(attempt_module, "Run", begun)
    with pytest.raises(InterruptedError, match="corrected"):
        mfg.solve(economy, parameters=ranges)
    with pytest.raises(mfg.ParameterError, match=f"modes cannot serve .*{obstacle}"):
        mfg.solve(economy, parameters=ranges, network=mfg.MLP(form="modes"))


@pytest.mark.parametrize(
    ("error", "euler", "again"),
    [(0.2, 0.001, False), (0.2, 0.0031, False), (0.06, 0.001, True), (0.2, 0.02, True)],
    ids=str,
)
def test_no_other_network_is_tried_on_errors_that_markets_magnify(error, euler, again):
    baseline = stationary(mfg.Huggett())[1]
    holding = [Check(name, "", 0.001, 0.003) for name in ("residual", "conditions", "policy_gap")]
    accuracy = Accuracy((Check("result_error", "", error, 0.03), Check("euler", "", euler, 0.003), *holding))
    assert bool(next_request(checked_request(baseline.compiled, {"seed": 0}), baseline, accuracy, False)) == again


def test_training_draws_distributions_that_a_long_spell_leaves():
    run = untrained_run(risky.Disasters())
    schedule, baseline, rng = run.model.schedule, run.equilibrium.baseline, np.random.default_rng(0)
    onward = Onward().bound(run.equilibrium.representation)
    for _ in range(4):
        onward.update(Feedback(None, schedule.shape, schedule.simulator), rng, 0.0)
    wealth, disaster = onward.masses @ baseline.grid.x[:, 0], onward.exogenous[..., 0] == -0.15
    assert onward.masses.sum(-1) == pytest.approx(1) and 0.2 < disaster.mean() < 0.6
    assert np.median(wealth[disaster]) < 0.95 * np.median(wealth[onward.exogenous[..., 0] == 0])


@pytest.mark.slow
def test_a_boom_frees_those_on_the_limit_as_it_does_on_a_grid_of_the_shock():
    economy, z = incomes_at_risk.Fanning(), np.array([-0.05, 0.0, 0.03, 0.06])
    solution, right = solved(economy), incomes_at_risk.consumption(economy, [0.0, 0.05, 1.0], z)
    found = np.array([[solution.policy([0.0, 0.05, 1.0], j, z=each) for j in range(economy.count)] for each in z])
    income = economy.incomes(z)[:, 0]
    assert right[0, 0, 0] == pytest.approx(income[0]) and right[-1, 0, 0] < 0.9 * income[-1]
    assert solution.model.network.form == "modes" and found == pytest.approx(right, rel=3e-3)


@pytest.mark.extended
@pytest.mark.parametrize("name", ["countercyclical_risk", "capital_disasters", "den_haan", "sequence_hank"])
def test_published_economies_pass_in_modes(name):
    assert solved(published.CASES[name]).model.network.form == "modes"


@pytest.mark.extended
def test_a_floor_that_magnifies_errors_without_bound_is_refused_after_one_round():
    with pytest.raises(mfg.ConvergenceError, match="ceases to exist") as caught:
        mfg.solve(published.CASES["sequence_hank_floor"], verbose=False)
    assert len(caught.value.solution.history) == 80


@pytest.mark.slow
def test_seven_incomes_meet_the_published_figures():
    solution = solved(published.SequenceKrusellSmith())
    errors = published.krusell_smith_errors(solution)
    assert solution.model.network.form == "modes" and errors["K"] < 2e-3 and errors["response"] < 4e-3


@pytest.mark.slow
def test_the_keras_model_gives_the_policy_and_its_slope_at_any_wealth(tmp_path):
    solution, wealth = solved(published.SequenceKrusellSmith()), np.array([1e-5, 0.0371, 1.234, 187.0])
    solution.save(tmp_path / "seven.keras")
    model, inputs = keras.models.load_model(tmp_path / "seven.keras"), solution.inputs(wealth, 2, z=0.01)
    x = tf.constant(inputs["x"])
    with tf.GradientTape() as tape:
        tape.watch(x)
        policy = model({**inputs, "x": x})
    up, down = (solution.policy(wealth * (1 + side * 1e-4), 2, z=0.01) for side in (1, -1))
    assert policy.numpy().ravel() == pytest.approx(solution.policy(wealth, 2, z=0.01), rel=1e-12)
    assert tape.gradient(policy, x).numpy().ravel() == pytest.approx((up - down) / (2e-4 * wealth), rel=1e-4)


@pytest.mark.slow
def test_the_verdict_rejects_coefficients_that_respond_too_much(tmp_path):
    solved(published.SequenceKrusellSmith()).save(tmp_path / "seven.keras")
    solution = mfg.load(tmp_path / "seven.keras")
    linear = solution.model.equilibrium.trial.modes.linear
    linear.assign(1.1 * linear.numpy())
    assert not solution.accuracy.passed
    assert "result_error" in {each.name for each in solution.check().failures}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"network": "dgm"},
        {"network": keras.Sequential([keras.layers.Dense(6, "tanh", dtype="float64")])},
        {
            "optimizer": keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(3e-3, 2500)),
            "training": mfg.Training(steps=2500),
        },
    ],
    ids=["dgm", "keras", "adam"],
)
def test_other_networks_and_optimisers_reach_the_closed_form(options):
    solution = attempt(LinearQuadratic(), **options)
    assert solution.model.network.form == "modes"
    assert solution.policy(0.0, z=0.2) == pytest.approx(0.2 * solution.economy.riccati()[2], rel=2e-3)


def short_run(**options):
    return attempt(LinearQuadratic(), training=SHORT, **options)


@pytest.mark.slow
def test_a_run_resumes_after_its_modes_have_changed_and_ends_as_an_unbroken_one(tmp_path):
    class CtrlC(keras.callbacks.Callback):
        def on_train_batch_end(self, batch, logs=None):
            if int(self.model.optimizer.iterations) == 12:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        short_run(checkpoint=tmp_path, callbacks=[CtrlC()])
    assert np.array_equal(weights(short_run(checkpoint=tmp_path)), weights(short_run()))


def test_a_checkpoint_of_format_4_resumes(tmp_path):
    """The file holds the first 10 of the steps of `short_run`."""
    file = DATA / "checkpoint-format-4.npz"
    solution = short_run(checkpoint=shutil.copy(file, tmp_path))
    assert np.array_equal(solution.history["loss"][:10], np.load(file)["losses"])
    assert solution.policy(0.0, z=0.2) == pytest.approx(0.2 * solution.economy.riccati()[2], rel=2e-3)


@pytest.mark.slow
def test_a_start_carries_the_correction_over_to_other_modes():
    first = solved(gallery.Savers())
    warm, cold = (attempt(gallery.Savers(gamma=2.2), start=start) for start in (first, None))
    assert warm.model.equilibrium.trial.grid.shape == first.model.equilibrium.trial.grid.shape
    assert warm.accuracy.passed and warm.history["loss"][:2].mean() < cold.history["loss"][:2].mean() / 3
    assert warm.policy([0, 1, 10], 0, z=0.02) == pytest.approx(cold.policy([0, 1, 10], 0, z=0.02), rel=3e-4)


@pytest.mark.slow
def test_a_start_in_modes_does_not_bar_options_that_need_points(capsys):
    start = solved(LinearQuadratic())
    solution = mfg.solve(LinearQuadratic(), start=start, sampler="active")
    assert (start.model.network.form, solution.model.network.form) == ("modes", "corrected")
    assert "starts afresh" in capsys.readouterr().err


def test_long_steps_keep_the_shares_of_incomes_that_prices_read():
    equilibrium = untrained_run(published.CountercyclicalRisk()).equilibrium
    simulator, baseline = equilibrium.simulator, equilibrium.baseline
    path = simulator.shocks.decay(np.array([[0.05]]), np.full(4, 5.0))
    shares = simulator.history(baseline.mass, path, 5.0).population @ baseline.grid.indicator
    assert np.abs(shares / shares[0] - 1).max() < 1e-5
