"""What training minimises: the residual, the fit to a guess and the penalties, as rows of least squares."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from mfgsolve.equations.primitives import own
from mfgsolve.training.frame import Batch, Frame, build_frame
from mfgsolve.training.market import Market, Policy
from mfgsolve.training.options import Training
from mfgsolve.training.residual import Terms, master_equation


class Objective:
    """The rows of the loss, each [aggregate state, point, kind]."""

    def __init__(self, market: Market, options: Training) -> None:
        self.market, self.options = market, options
        self.probes, self.slopes = market.primitives.known_slopes() if options.shape_weight else ([], [])
        baseline = market.baseline
        #: The edges with a boundary condition: axis, position, inward direction and kind.
        self.edges = [
            (d, edge, inward, kind)
            for d, state in enumerate(baseline.primitives.states)
            for edge, inward, kind in ((state.low, 1, state.lower), (state.high, -1, state.upper))
            if kind != "open" and options.boundary_weight
        ]

    def complete(self, batch: Batch, rng: np.random.Generator) -> tuple[Batch, np.ndarray]:
        """Return a batch with a few agents on the edges that have a penalty, and the guess at its points."""
        baseline, x = self.market.baseline, batch.x
        for d, edge, inward, _ in self.edges:
            x[rng.random(x.shape[:2]) < 0.04, d] = edge + inward * 1e-9
        if self.options.guess is not None:
            guess = np.asarray(self.options.guess(*np.moveaxis(x, -1, 0)), dtype=float)
            return batch, guess.reshape(*guess.shape[:2], -1) + np.zeros((*x.shape[:2], baseline.unknowns.shape[1]))
        nodes, weights = baseline.grid.corners(x, batch.indicator.argmax(-1))
        return batch, np.einsum("bpc,bpck->bpk", weights, baseline.unknowns[nodes])

    def frame(self, batch: Batch, policy: Policy | None = None) -> Frame:
        """Return the aggregate side of the equation, which no gradient passes through."""
        return tf.nest.map_structure(tf.stop_gradient, build_frame(self.market, batch, self.probes, policy))

    def misfit(self, unknowns: tf.Tensor, guess: tf.Tensor) -> tf.Tensor:
        """Return the rows of the gap to the guess. It is relative: in levels, small marginal values would collapse."""
        relative = self.market.field.relative
        return self.options.residual_weight**0.5 * (relative(guess)[0] - relative(unknowns)[0])

    def fit(self, frame: Frame, guess: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return those rows alone, which need no derivative, and the optimal control."""
        site, inputs = frame.site, frame.curves.base
        unknowns = tf.concat([own(table, site.indicator) for table in self.market.field(inputs)], -1)
        return self.misfit(unknowns, guess), self.market.choose(site, inputs.code).control

    def hold(self, step: tf.Tensor) -> tf.Tensor:
        """Return the weight of the guess, so many steps after pre-training."""
        progress = tf.cast(step, tf.float64) / max(self.options.handover_steps, 1)
        return tf.cast(step < self.options.handover_steps, tf.float64) * tf.exp(np.log(1e-4) * progress)

    def rows(
        self, frame: Frame, guess: tf.Tensor, fitting: tf.Tensor, *, exact: bool = True, policy: Policy | None = None
    ) -> tuple[tf.Tensor, tf.Tensor, Terms]:
        """Return the rows, the levels of the unknowns in the same units, and the equation's terms.

        While `fitting` is true, the gap to the guess stands in for the residual.
        """
        options, field = self.options, self.market.field
        terms = master_equation(self.market, frame, probes=len(self.probes), exact=exact, policy=policy)
        level, size = field.relative(terms.unknowns)
        if options.loss == "plain":
            level, size = terms.unknowns, tf.ones_like(size)
        weight = options.residual_weight**0.5
        penalties = [
            options.shape_weight**0.5 * tf.nn.relu(-sign * terms.slopes[s] / size)[..., :1] for s, sign in self.slopes
        ]
        for d, edge, inward, kind in self.edges:
            on_edge = tf.cast(tf.abs(frame.site.x[..., d : d + 1] - edge) < 1e-8, tf.float64)
            if kind == "limit":
                violation = tf.nn.relu(-inward * terms.drift[..., d : d + 1])
            else:
                names = self.market.structure.unknowns
                violation = (
                    (terms.unknowns / size)[..., names.index(d), None]
                    if d in names
                    else (terms.slopes[d] / size)[..., :1]
                )
            penalties.append(options.boundary_weight**0.5 * on_edge * violation)
        error = tf.where(fitting, self.misfit(terms.unknowns, guess), weight * terms.residual / size)
        rows = tf.concat([error, *penalties], -1)
        return rows, tf.pad(weight * level, [[0, 0], [0, 0], [0, len(penalties)]]), terms
