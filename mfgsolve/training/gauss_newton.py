"""Damped Gauss-Newton steps in pseudo-time."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import keras
import numpy as np
import tensorflow as tf

from mfgsolve.support import validation as check
from mfgsolve.training.jacobian import Jacobian
from mfgsolve.training.normal_equations import NormalEquations

#: The step at which the finish begins, until one is planned.
NEVER = 1e18
#: The steps in pseudo-time after which a policy is near enough for its own drift of the distribution to be trusted.
YOUTH = 24
#: The steps in pseudo-time after which the curvature changes slowly enough to be remembered, for so many weights.
SETTLING, MOST_REMEMBERED = 6, 3000
#: The factor on 1 / Δ at each of those steps, and the share of the learning rate that is left after a few.
LENGTHENING, GROWN = 0.8, 0.7
#: The finish halves the learning rate in so many steps.
HALVING = 10
#: The damping at first, its factors after a success and after a failure, and its least size beside the loss.
FIRST_DAMPING, EASED, TIGHTENED, LEAST_DAMPING = 1e-4, 1 / 3, 4, 0.01
#: The names of the variables that hold it.
REMEMBERED = ("curvature", "remembered")


def total(tensor: tf.Tensor) -> tf.Tensor:
    """Return the sum over replicas."""
    context = tf.distribute.get_replica_context()
    return tensor if context.num_replicas_in_sync == 1 else context.all_reduce("SUM", tensor)


def gram(matrix: tf.Tensor) -> tf.Tensor:
    """Return the lower triangle of matrix' matrix, which is all that Cholesky reads, by blocks."""
    size = matrix.shape[1]
    ends = np.linspace(0, size, 5 if size > 256 else 2).astype(int)
    blocks = [matrix[:, start:end] for start, end in itertools.pairwise(ends)]
    rows = [
        tf.concat([tf.matmul(block, other, transpose_a=True) for other in blocks[: i + 1]], 1)
        for i, block in enumerate(blocks)
    ]
    return tf.concat([tf.pad(row, [[0, 0], [0, size - row.shape[1]]]) for row in rows], 0)


@keras.saving.register_keras_serializable("mfgsolve")
class GaussNewton(keras.optimizers.Optimizer):
    """Treats the residual R as the time derivative of the unknown U, and takes implicit steps of length Δ.

    Each step minimises `|R(θ) - (U(θ) - U(θ_old)) / Δ|²` on a fresh batch, by one damped Gauss-Newton step. Like the
    implicit upwind scheme, this settles on the economic solution; minimising `|R|²` alone also finds spurious ones.

    Parameters
    ----------
    learning_rate
        The share of each step that is taken at first. It soon falls by a third, and further in the finish.
    pseudo_time
        False minimises the residual itself (Levenberg-Marquardt).
    longest_step
        The final Δ, as a share of the agents' horizon 1 / rho.
    memory
        The share of each step's curvature that comes from earlier batches. One batch has too few aggregate states to
        pin down every weight, and without a memory each step undoes part of what the others learnt.

    Examples
    --------
    >>> optimizer = mfg.GaussNewton()
    """

    def __init__(
        self,
        learning_rate: float | keras.optimizers.schedules.LearningRateSchedule = 0.5,
        *,
        pseudo_time: bool = True,
        longest_step: float = 0.5,
        memory: float = 0.5,
        **options: object,
    ) -> None:
        if not callable(learning_rate):
            learning_rate = check.positive("learning_rate", learning_rate)
        super().__init__(learning_rate=learning_rate, **options)
        self.pseudo_time, self.longest_step = pseudo_time, check.positive("longest_step", longest_step)
        self.memory = float(memory and check.fraction("memory", memory))

    def build(self, variables: Sequence[keras.Variable]) -> None:
        if self.built:
            return
        super().build(variables)

        def scalar(name: str, value: float) -> keras.Variable:
            return self.add_variable((), keras.initializers.Constant(value), "float64", "only_first_replica", name=name)

        self.damping = scalar("damping", FIRST_DAMPING)
        #: The number of steps taken in pseudo-time, and the step at which the finish began.
        self.age, self.finish = scalar("age", 0.0), scalar("finish", NEVER)
        self.equations = NormalEquations(tuple(int(np.prod(each.shape)) for each in variables))
        size = self.equations.size
        shape = (size, size) if self.memory and size <= MOST_REMEMBERED else ()
        #: The mean matrix of recent normal equations, and whether it is fit for use.
        self.curvature = self.add_variable(shape, "zeros", "float64", "only_first_replica", name=REMEMBERED[0])
        self.remembered = scalar(REMEMBERED[1], 0.0)

    def inverse_step(self, rho: float, speed: float) -> tf.Tensor:
        """Return 1 / Δ, which falls from a few times the speed of the agents' states."""
        falling = 3 * speed * tf.constant(LENGTHENING, tf.float64) ** self.age.value
        return tf.maximum(falling, rho / self.longest_step) * float(self.pseudo_time)

    def steadying(self) -> tf.Tensor:
        """Return the share of the distribution's drift at rest that is put down to the error of a young policy.

        If that drift carried every distribution out of the trained range, agents could expect it to go on forever, and
        training would settle on such a bubble.
        """
        young = tf.clip_by_value(2 - 2 * self.age.value / YOUTH, 0, 1)
        return young * tf.cast(tf.cast(self.iterations, tf.float64) < self.finish.value, tf.float64)

    def share(self) -> tf.Tensor:
        """Return the factor on the learning rate.

        Shorter steps stay where the network is nearly linear in its weights, and so bear less damping. In the finish
        the factor falls as 1 / steps, to average the batches.
        """
        finishing = tf.nn.relu(tf.cast(self.iterations, tf.float64) - self.finish.value)
        return tf.maximum(1 - (1 - GROWN) * self.age.value / SETTLING, GROWN) / (1 + finishing / HALVING)

    def direction(self, jacobian: Jacobian, rows: tf.Tensor, states: int) -> tf.Tensor:
        """Return the δ that minimises mean (rows + jacobian δ)² + damping |δ|², over all replicas.

        Each replica has so many aggregate `states`.
        """
        context = tf.distribute.get_replica_context()
        count, size = rows.shape[0] * context.num_replicas_in_sync, self.equations.size
        rows = tf.reshape(rows, [-1, 1])

        def solve(matrix: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
            diagonal = tf.linalg.diag_part(matrix)
            shifted = tf.linalg.set_diag(
                matrix, diagonal + count * self.damping.value + 1e-14 * tf.reduce_max(diagonal)
            )
            usable = tf.reduce_all(tf.math.is_finite(diagonal))
            return tf.cond(
                usable, lambda: tf.linalg.cholesky_solve(tf.linalg.cholesky(shifted), right), lambda: right * np.nan
            )

        remembers = tuple(self.curvature.shape) == (size, size)
        kept = self.memory * remembers * tf.cast(self.remembered.value > 0, tf.float64)
        if size > count:
            matrix = jacobian.dense(self.equations.sizes)
            if context.num_replicas_in_sync > 1:
                matrix, rows = context.all_gather(matrix, 0), context.all_gather(rows, 0)
            return -tf.matmul(solve(tf.matmul(matrix, matrix, transpose_b=True), rows), matrix, transpose_a=True)[0]
        if tf.executing_eagerly() and context.num_replicas_in_sync == 1 and not tf.config.list_logical_devices("GPU"):
            earlier, damping = np.asarray(memoryview(tf.identity(self.curvature.value))), float(self.damping.value)
            step, curvature = self.equations.step(
                jacobian, rows.numpy()[:, 0], states, count * damping, earlier, float(kept)
            )
            del earlier
        else:
            matrix = jacobian.dense(self.equations.sizes)
            curvature = (1 - kept) * total(gram(matrix)) + tf.math.multiply_no_nan(self.curvature.value, kept)
            step = -solve(curvature, total(tf.matmul(matrix, rows, transpose_a=True)))[:, 0]
        if remembers:
            self._remember(tf.convert_to_tensor(curvature))
        return tf.convert_to_tensor(step)

    def _remember(self, curvature: tf.Tensor) -> None:
        usable = tf.reduce_all(tf.math.is_finite(tf.linalg.diag_part(curvature)))
        self.remembered.assign(tf.cast(usable & (self.age.value >= SETTLING), tf.float64))
        self.curvature.assign(curvature)

    def judge(
        self, before: tf.Tensor, after: tf.Tensor, halfway: tf.Tensor, fitting: tf.Tensor, caution: float = 0.0
    ) -> tf.Tensor:
        """Adapt the damping to whether the step lowered the loss, and return the share of it to take.

        The damping stays above `caution` times the loss before the step.
        """
        success, damping, least = after < before, self.damping.value, LEAST_DAMPING * after + caution * before
        self.damping.assign(tf.where(success, tf.maximum(EASED * damping, least), TIGHTENED * damping))
        share = tf.maximum(tf.cast(success, tf.float64), tf.cast(halfway < before, tf.float64) / 2)
        self.age.assign(self.age.value + tf.cast((share > 0) & ~tf.convert_to_tensor(fitting), tf.float64))
        return share

    def update_step(self, gradient: tf.Tensor, variable: keras.Variable, learning_rate: tf.Tensor) -> None:
        self.assign_sub(variable, gradient * tf.cast(learning_rate, gradient.dtype))

    def get_config(self) -> dict[str, object]:
        own = {"pseudo_time": self.pseudo_time, "longest_step": self.longest_step, "memory": self.memory}
        return {**super().get_config(), **own}
