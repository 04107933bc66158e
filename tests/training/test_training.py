"""The residual, its Jacobian, the networks and the training loop."""

import dataclasses
import threading

import keras
import numpy as np
import pytest
import tensorflow as tf

import mfgsolve as mfg
from mfgsolve.equations.compilation import using
from mfgsolve.master_equation.motion import AggregateMotion
from mfgsolve.master_equation.residual import build_stencil, master_equation
from mfgsolve.master_equation.stencil import Batch
from mfgsolve.training.jacobian import Jacobian, Outer, factors
from mfgsolve.training.model import handover
from mfgsolve.training.objective import Objective
from mfgsolve.training.plan import Task, plan_for
from mfgsolve.training.presets import PRESETS
from mfgsolve.training.run import Run
from mfgsolve.trial.limits import Limit
from tests.conftest import attempt, extended, untrained
from tests.economies import LinearQuadratic
from tests.gallery import Hours
from tests.references import gap

TINY = mfg.Training(steps=30, states=16, points=16, epoch_steps=5)


def stencil_of(*arguments, **options):
    return build_stencil(AggregateMotion(*arguments, **options))


def batch_for(equilibrium, shape=(3, 4)):
    return Batch(
        *map(tf.constant, mfg.Sampler().bound(equilibrium.representation).draw(np.random.default_rng(0), shape))
    )


def shaken(equilibrium):
    for weight in equilibrium.trial.network.weights:
        weight.assign(np.random.default_rng(0).normal(0, 0.3, weight.shape))
    return equilibrium


def test_residual_is_the_papers_equation():
    """Against the Krusell-Smith master equation written out by hand, with differences of the policy."""
    equilibrium = shaken(untrained(mfg.KrusellSmith(sigma=0.02)))
    grid, a, z, mass = equilibrium.grid, np.array([0.6, 3.0, 9.0]), 0.01, equilibrium.baseline.ladders[0, 1]
    capital = mass @ grid.x[:, 0]
    r, w = np.exp(z) * capital ** (-2 / 3) / 3 - 0.1, np.exp(z) * capital ** (1 / 3) * 2 / 3

    def marginal(a=a, state=0, z=z, mass=mass):
        return equilibrium.policy(a[:, None], np.full(3, state), np.array([z]), mass)[:, 0] ** -2.1

    flow, h, here = (
        equilibrium.simulator.generator(np.array([[z]]), mass[None]).forward(mass[None])[0],
        1e-4,
        marginal(),
    )
    expected = (r - 0.05) * here + 3 * np.maximum(1 - a, 0) + 0.4 * (marginal(state=1) - here)
    expected += (0.3 * w + r * a - here ** (-1 / 2.1)) * (marginal(a + h) - marginal(a - h)) / (2 * h)
    expected += (
        -0.5 * z * (marginal(z=z + h) - marginal(z=z - h)) / (2 * h)
        + 0.02**2 / 2 * (marginal(z=z + h) + marginal(z=z - h) - 2 * here) / h**2
    )
    distribution = (marginal(mass=mass + h * flow) - marginal(mass=mass - h * flow)) / (2 * h)
    batch = Batch(*map(tf.constant, (np.array([[[z]]]), mass[None, :, None], a[None, :, None], np.eye(2)[[[0, 0, 0]]])))
    residual = (
        master_equation(equilibrium.temporary, stencil_of(equilibrium.temporary, batch)).residual[0, :, 0].numpy()
    )
    assert residual - expected == pytest.approx(distribution, rel=0.02)


def test_holding_the_agents_noise_fixed_leaves_the_residual_as_it_is():
    equilibrium = shaken(untrained(mfg.KrusellSmith(), mfg.FiniteAgent(11)))
    whole, held = (stencil_of(equilibrium.temporary, batch_for(equilibrium), explicit=hold) for hold in (False, True))
    expected, found, without = (
        master_equation(equilibrium.temporary, each).residual.numpy()
        for each in (whole, held, held._replace(held={k: v for k, v in held.held.items() if k != "FiniteAgents"}))
    )
    assert found == pytest.approx(expected, rel=1e-10)
    assert without != pytest.approx(expected, rel=1e-3)


@pytest.mark.extended
def test_training_by_differences_follows_training_by_tapes():
    losses = []
    for derivatives in ("differences", "tapes"):
        training = dataclasses.replace(TINY, steps=15, derivatives=derivatives)
        run = Run(untrained(mfg.KrusellSmith(kappa=0)), mfg.Sampler(), mfg.GaussNewton(), training, 0)
        losses.append(run.train()["loss"])
    assert 0 < gap(*losses) < 1e-2


def own_network():
    return keras.Sequential(
        [keras.layers.Dense(5, "tanh", dtype="float64"), keras.layers.LayerNormalization(dtype="float64")]
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: mfg.MLP((5, 4)),
        lambda: mfg.DGM(4, 1, embedding=(3, 2)),
        lambda: mfg.training.defaults.Wrapped(own_network()),
    ],
)
def test_jacobian_matches_differences_in_the_weights(make):
    equilibrium = shaken(untrained(mfg.KrusellSmith(kappa=0), network=make()))
    network, stencil = equilibrium.trial.network, stencil_of(equilibrium.temporary, batch_for(equilibrium))
    weights, rng = [tf.constant(w.numpy()) for w in network.trainable_variables], np.random.default_rng(1)
    changes = [1e-6 * rng.normal(size=w.shape) for w in weights]

    def rows(sign):
        with using(network.trainable_variables, [w + sign * change for w, change in zip(weights, changes)]):
            return master_equation(equilibrium.temporary, stencil).residual.numpy().ravel()

    outers = factors(
        [network],
        weights,
        lambda: [tf.reshape(master_equation(equilibrium.temporary, stencil, exact=False).residual, [-1])],
    )
    matrix = Jacobian(outers, []).dense([change.size for change in changes])
    assert matrix.numpy() @ np.concatenate([c.ravel() for c in changes]) == pytest.approx(
        (rows(1) - rows(-1)) / 2, rel=2e-3
    )


@pytest.mark.parametrize("eager", [True, False])
@pytest.mark.parametrize("shape", [(40, 7), (8, 40), (900, 300)])
def test_direction_is_the_damped_least_squares_step(shape, eager):
    matrix, rows, optimizer = np.random.default_rng(0).normal(size=shape), np.arange(float(shape[0])), mfg.GaussNewton()
    optimizer.build([keras.Variable(np.zeros(shape[1]))])
    expected = -np.linalg.solve(matrix.T @ matrix + shape[0] * 1e-4 * np.eye(shape[1]), matrix.T @ rows)

    def direction():
        return optimizer.direction(Jacobian([Outer(None, [tf.constant(matrix[None])])], []), tf.constant(rows), 4)

    assert (direction if eager else tf.function(direction, autograph=False))().numpy() == pytest.approx(
        expected, rel=1e-6
    )


@pytest.mark.parametrize(
    ("after", "halfway", "share", "damped"), [(0.5, 2, 1, False), (2, 0.5, 0.5, True), (2, 2, 0, True)]
)
def test_a_step_is_taken_as_far_as_it_lowers_the_loss(after, halfway, share, damped):
    optimizer = mfg.GaussNewton()
    optimizer.build([keras.Variable(np.zeros(2), dtype="float64")])
    before = optimizer.damping.numpy()
    assert optimizer.judge(*tf.constant([1e-6, 1e-6 * after, 1e-6 * halfway], tf.float64), False) == share
    assert (optimizer.damping.numpy() > before, optimizer.age.numpy()) == (damped, share > 0)


@pytest.mark.slow
def test_points_are_drawn_once_for_each_step_and_outside_its_graph():
    threads = []

    class Watched(mfg.Sampler):
        def draw(self, *arguments):
            threads.append(threading.current_thread())
            return super().draw(*arguments)

    training = mfg.Training(steps=3, states=2, points=4, pretrain_steps=0)
    Run(untrained(LinearQuadratic()), Watched(), keras.optimizers.Adam(), training, 0).train()
    assert threads == [threading.main_thread()] * 3


def test_a_jacobian_is_the_same_whole_and_in_pieces():
    def normal(*shape, rng=np.random.default_rng(0)):  # noqa: B008
        return tf.constant(rng.normal(size=shape))

    agents = [Outer(normal(2, 12, 3), [normal(2, 12, 5), None]), Outer(None, [normal(2, 12, 5), normal(2, 12, 5)])]
    conditions = [Outer(normal(4, 7, 3), [normal(4, 7, 5)]), Outer(None, [None])]
    jacobian, sizes = Jacobian(agents, conditions, normal(4, 3, 2)), [15, 5]
    whole, seen = jacobian.dense(sizes).numpy(), []
    for states in (range(1), range(1, 4)):
        piece = np.full((7 * len(states), 20), np.nan)
        numbers = jacobian.fill(piece, sizes, 4, states)
        assert piece == pytest.approx(whole[numbers])
        seen += numbers.tolist()
    assert sorted(seen) == list(range(len(whole)))


@pytest.mark.slow
def test_a_limits_level_follows_the_prices_that_the_control_sets():
    equilibrium = shaken(untrained(Hours()))
    temporary, batch, step = equilibrium.temporary, batch_for(equilibrium), 1e-5
    stencil = stencil_of(temporary, batch, ["z"])
    up, down = (
        stencil_of(temporary, batch._replace(exogenous=batch.exogenous + move)).curves.base.levels.numpy()
        for move in (step, -step)
    )
    assert stencil.curves.first.levels[1].numpy() == pytest.approx((up - down) / (2 * step), rel=1e-3)


def test_rounds_grow_and_end_with_whole_batches():
    compiled = untrained(LinearQuadratic()).baseline.compiled
    ours, theirs = (
        plan_for(Task(compiled, mfg.DiscreteState(), given, "corrected", 800, newton=True))
        for given in (mfg.Training(), mfg.Training(steps=200, points=32))
    )
    assert ours.first < 200 == theirs.first
    assert ours.length(2) == 2 * ours.length(1)
    assert [ours.points_in(0), ours.points_in(2), theirs.points_in(0)] == [16, 32, 32]
    assert ours.paid(1, [1.0] * ours.first + [0.1] * ours.length(1))
    assert not ours.paid(1, [1.0] * ours.first + [0.9] * ours.length(1))


def test_dgm_layer_and_output_factor():
    network = mfg.DGM(3, 1, output_activation="elu+1", power_law=(10, 0.5))
    x = np.array([[2.0, -1.0]])
    output = network(x).numpy()
    first, gates, candidate, head = (
        (layer.kernel.numpy(), layer.bias.numpy())
        for layer in (network.first, *network.gates, *network.candidates, network.head)
    )
    h = np.tanh(x @ first[0] + first[1])
    f, g, r = np.split(np.tanh(np.hstack([h, x]) @ gates[0] + gates[1]), 3, 1)
    last = ((1 - g) * np.tanh(np.hstack([r * h, x]) @ candidate[0] + candidate[1]) + f * h) @ head[0] + head[1]
    assert output == pytest.approx(np.where(last > 0, last + 1, np.exp(last)) / 12**0.5)


@pytest.mark.parametrize("spillover", [False, True])
def test_no_weights_can_break_the_limit(spillover):
    equilibrium = shaken(untrained(mfg.KrusellSmith(kappa=0), network=mfg.MLP((6, 6), spillover=spillover)))
    drift = equilibrium.simulator.dynamics(*equilibrium.baseline.draw(np.random.default_rng(0), 20))[1].drift[:, :2]
    assert drift.min() > -1e-9


@pytest.mark.parametrize("inward", [1, -1])
def test_the_tail_is_the_integral_of_the_layer(inward):
    limit = Limit(0, 2.0, inward, 0, 0, np.zeros(1), np.ones(1), 1.0, None)
    shortfall, width = tf.constant(0.3 * inward, tf.float64), 0.5
    x = 2.0 + inward * np.linspace(0.1, 4, 4001)[:, None] ** 2
    area = inward * np.trapezoid(limit.layer(x, shortfall, width)[:, 0], x[:, 0])
    assert float(limit.tail(x[:1], shortfall, width)[0, 0]) == pytest.approx(area, rel=1e-5)


def test_penalties_are_the_weighted_violations():
    equilibrium = shaken(
        untrained(mfg.KrusellSmith(kappa=0), network=mfg.MLP((5,), form="plain", output_activation="softplus"))
    )
    objective = Objective(equilibrium.temporary, mfg.Training(loss="plain", shape_weight=4, boundary_weight=9))
    batch = mfg.Uniform().bound(equilibrium.representation).draw(np.random.default_rng(0), (1, 200))
    batch, guess = objective.complete(batch, np.random.default_rng(0))
    rows, _, terms = objective.rows(objective.stencil(Batch(*map(tf.constant, batch))), tf.constant(guess), False)

    def marginal(x=0.0, z=0.0):
        return (
            equilibrium.policy(
                batch.x[0] + x, batch.indicator[0].argmax(-1), batch.exogenous[0, 0] + z, batch.population[0, :, 0]
            )[:, 0]
            ** -2.1
        )

    slopes = np.column_stack([marginal(x=1e-6) - marginal(), marginal(z=1e-6) - marginal()]) / 1e-6
    outflow = (batch.x[0, :, 0] < 2e-6) * np.maximum(-terms.drift[0, :, 0], 0)
    assert slopes.max() > 0 and outflow.max() > 0
    assert rows[0, :, 1:].numpy() == pytest.approx(np.column_stack([2 * np.maximum(slopes, 0), 3 * outflow]), abs=1e-3)


def test_nan_stops_the_run_and_keeps_the_last_good_weights():
    class Poison(keras.callbacks.Callback):
        def on_epoch_end(self, epoch, logs=None):
            if epoch == 3:
                self.model.network.set_weights([np.nan * w for w in self.model.network.get_weights()])

    with pytest.raises(mfg.ConvergenceError, match="turned NaN") as caught:
        mfg.solve(LinearQuadratic(), training=TINY, network=mfg.MLP((4,)), callbacks=[Poison()], verbose=False)
    solution = caught.value.solution
    assert len(solution.history) == 20
    assert solution.policy(1.0) == pytest.approx(solution.economy.riccati()[0], rel=0.05)


@pytest.mark.slow
def test_adam_with_a_schedule_a_policy_network_and_keras_callbacks(tmp_path):
    optimizer = keras.optimizers.Adam(keras.optimizers.schedules.ExponentialDecay(2e-2, 4000, 0.03))
    training = dataclasses.replace(
        TINY, steps=4000, epoch_steps=400, pretrain_steps=0, policy_network=mfg.MLP((4,)), policy_every=2
    )
    log = keras.callbacks.CSVLogger(tmp_path / "log.csv")
    solution = attempt(
        LinearQuadratic(),
        optimizer=optimizer,
        network=mfg.MLP((4,)),
        sampler="active",
        training=training,
        callbacks=[log],
    )
    assert solution.policy(0.0, z=0.2) == pytest.approx(0.2 * solution.economy.riccati()[2], rel=0.05)
    assert len((tmp_path / "log.csv").read_text().splitlines()) == 11
    assert int(optimizer.iterations) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [extended(f"paper_{name}") for name in ("finite_agent", "discrete_state", "projection")]
)
def test_papers_presets_improve_on_their_guess_without_collapsing(name):
    """A marginal value of zero has a small residual too, so consumption is compared with finite differences."""
    preset, economy = PRESETS[name](), mfg.KrusellSmith()
    equilibrium = untrained(economy, preset["approximation"], preset["network"])
    training = dataclasses.replace(preset["training"], steps=600, pretrain_steps=200, states=8)
    run, residuals = Run(equilibrium, preset["sampler"], preset["optimizer"], training, 0), []
    batches = [Batch(*run.model.schedule.arrays(10**6 + i, 0)[:4]) for i in range(20)]

    def measure(epoch, logs):
        if (epoch + 1) * training.epoch_steps in (training.pretrain_steps, training.steps):
            residuals.append(np.mean([run.model.squared_residuals(batch) for batch in batches]))

    run.train(callbacks=[keras.callbacks.LambdaCallback(on_epoch_end=measure)])
    fitted, trained = residuals
    assert trained < fitted / 2
    wealth, ladder = np.array([1.0, 3.0, 9.0]), equilibrium.baseline.ladders[0]
    ours = equilibrium.policy(wealth[:, None], np.zeros(3, int), np.zeros(1), ladder[len(ladder) // 2])[:, 0]
    assert gap(ours, mfg.stationary_equilibrium(economy, resolution=0.5).policy(wealth, 0)) < 0.2


@pytest.mark.slow
def test_adams_gradient_is_the_slope_of_the_exact_loss_and_the_held_guess(monkeypatch):
    # The weights of stiff rows are held fixed by design, so here no row counts as stiff.
    monkeypatch.setattr("mfgsolve.trial.function.STIFF", 1e30)
    equilibrium = shaken(untrained(mfg.KrusellSmith(), network=mfg.MLP((3,))))
    training = mfg.Training(states=2, points=4, handover_steps=10)
    model = Run(equilibrium, mfg.Sampler(), keras.optimizers.Adam(), training, 0).model
    *parts, guess = map(tf.constant, model.schedule.arrays(0, 0))
    weights, objective = model.graphs.weights().main, model.schedule.pure.objective
    stencil, rng = objective.stencil(Batch(*parts)), np.random.default_rng(0)
    direction = [rng.normal(size=w.shape) for w in weights]

    def loss(t, hold=0.3):
        with using(model.network.trainable_variables, [w + t * d for w, d in zip(weights, direction)]):
            rows, _, terms = objective.rows(stencil, guess, False)
        return np.mean(rows**2) + hold * np.mean(np.log(terms.unknowns / guess) ** 2)

    value, gradients, _ = model.graphs.gradient(
        model.graphs.weights(), Batch(*parts), guess, False, tf.constant(0.3, tf.float64)
    )
    assert float(value) == pytest.approx(loss(0, 0), rel=1e-3)
    slope = sum(np.sum(g * d) for g, d in zip(gradients, direction))
    assert slope == pytest.approx((loss(1e-6) - loss(-1e-6)) / 2e-6, rel=1e-3)


def test_the_guess_fades_and_then_leaves_the_loss():
    held = handover(tf.constant([0, 50, 100, 10**6]), 100)
    assert held.numpy() == pytest.approx([1, 0.01, 0, 0])
    assert float(handover(tf.constant(0), 0)) == 0
