"""The equations of an economy without agents, at points of its exogenous vector S.

    a price:            0 = its condition
    a forward variable: 0 = its expected drift - its condition
    a stock's law:      0 = each part of it - what the stock's condition gives for that part

The laws are unknowns too, since they may read the motion that they bring about. A solved variable y then has the drift
y_S . drift + the sum over noises of loading' y_SS loading / 2, the loadings y_S . loading, and the leaps y(S') - y(S).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.agentless.polynomials import Lattice
from mfgsolve.economies.base import Economy
from mfgsolve.economies.population import Named, Points, Population, Value, split
from mfgsolve.economies.variables import Forward
from mfgsolve.equations.aggregates import AggregateFormulas
from mfgsolve.equations.exposure import joined
from mfgsolve.equations.guard import call, column, fault
from mfgsolve.equations.risks import Risks


class Nobody(Population):
    """The population of an economy without agents."""

    def mean(self, function: Callable[[Points], Value]) -> tf.Tensor:
        raise ValueError("this economy has no agents, and so no population")


class Law(NamedTuple):
    """How the exogenous vector moves: [point, entry], [point, noise, entry] and [point, arrival, entry]."""

    drift: np.ndarray
    loadings: np.ndarray
    leaps: np.ndarray


class Evaluated(NamedTuple):
    """The `residuals` [point, unknown], the `rates` [point, arrival], and the `results` [point] by name."""

    residuals: np.ndarray
    rates: np.ndarray
    results: dict[str, np.ndarray]


class Equations(AggregateFormulas):
    """The unknowns are the solved variables, and then the `parts` of the stocks' laws.

    A part is a stock's name with that of the shock to which it answers, or with None for its drift.
    """

    PEOPLED = False
    risks: Risks

    def __init__(self, economy: Economy) -> None:
        super().__init__(economy)
        if self.states or self.size > 1:
            raise fault(economy, "states", "this economy has agents. Use solve(economy).")
        if self.jumping < len(self.solved) or not self.solved:
            raise fault(economy, "variables", "without agents, return at least one Price or Forward, and no Constant.")
        self.parts = list[tuple[str, str | None]]()
        widths = (len(self.centre), len(self.solved), self.risks.width)
        specs = [tf.TensorSpec([None, 1, width], tf.float64) for width in widths]
        self._graph = tf.function(self._evaluate, autograph=False).get_concrete_function(*specs)
        self._shocks = tf.function(self.shock_motion, autograph=False).get_concrete_function(specs[0])
        self.unknowns = [each.name for each in self.solved] + [f"the law of {name}" for name, _ in self.parts]
        self.guess = np.array([each.guess for each in self.solved] + [0.0] * len(self.parts))

    def _laws(self, returned: Mapping[str, object]) -> dict[tuple[str, str | None], object]:
        laws = dict[tuple[str, str | None], object]()
        for name in (stock.name for stock in self.stocks):
            law = returned[name]
            drift, risk = law if isinstance(law, list | tuple) and len(law) == 2 else (law, {})
            risk = risk if isinstance(risk, Mapping) else {name: risk}
            self.risks.require_sources(self.economy, "conditions", risk)
            laws |= {(name, None): drift} | {(name, shock): amount for shock, amount in risk.items()}
        return laws

    def _evaluate(
        self, exogenous: tf.Tensor, solved: tf.Tensor, motion: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor, dict]:
        (economy, z), nobody, zero = self.at(exogenous, solved), Nobody(None, None), tf.zeros_like(solved[..., :1])
        ito = self.risks.ito(economy, z._values, exogenous, motion)
        z = type(z)(z._values, self.risks.readers(ito, motion, agents=False))
        prices = self._named(economy, "prices", call(economy, "prices", z, nobody))
        prices |= split([each.name for each in self.solved], solved)
        returned = call(economy, "conditions", z, Named(prices), nobody)
        self.require_conditions(returned)
        laws = self._laws(returned)
        self.parts = list(laws)
        rows = [
            column(economy, "conditions", each) for each in (*(returned[v.name] for v in self.solved), *laws.values())
        ]
        for k, each in enumerate(self.solved):
            rows[k] = ito.drift(each.name) - rows[k] if isinstance(each, Forward) else rows[k]
        results = self._named(economy, "aggregates", call(economy, "aggregates", z, Named(prices), nobody)) | prices
        return (
            joined(rows, zero),
            joined([leap.rate for leap in ito.leaps], zero),
            {k: v + zero for k, v in results.items()},
        )

    def given(self, exogenous: np.ndarray) -> tuple[Law, np.ndarray]:
        """Return the law of the shocks alone, and each arrival's share that is a switch."""
        risks, units, points = self.risks, np.eye(len(self.centre)), tf.constant(exogenous[:, None])
        drift, volatility = (np.pad(part[:, 0], [(0, 0), (0, len(self.stocks))]) for part in self._shocks(points))
        leaps = np.zeros((len(exogenous), len(risks.arrivals), len(units)))
        for j, arrival in enumerate(risks.arrivals):
            leaps[:, j, arrival.place] = arrival.value - exogenous[:, arrival.place]
        return Law(drift, volatility[:, None] * units[risks.noises], leaps), np.asarray(leaps.any(-1))

    def law(self, given: tuple[Law, np.ndarray], unknowns: np.ndarray) -> Law:
        """Return the whole law, where the unknowns [..., point, unknown] have some values."""
        (shocks, switching), risks = given, self.risks
        law = Law(*(np.broadcast_to(part, (*unknowns.shape[:-2], *part.shape)).copy() for part in shocks))
        for (name, shock), amount in zip(self.parts, np.moveaxis(unknowns[..., len(self.solved) :], -1, 0)):
            stock, source = self.moving.index(name), None if shock is None else self.moving.index(shock)
            if source is None:
                law.drift[..., stock] = amount
            elif source in risks.noises:
                law.loadings[..., risks.noises.index(source), stock] = amount
            else:
                law.leaps[..., stock] += (
                    amount[..., None] * switching * [each.place == source for each in risks.arrivals]
                )
        return law

    def __call__(
        self,
        lattice: Lattice,
        exogenous: np.ndarray,
        law: Law,
        unknowns: np.ndarray,
        readings: np.ndarray,
        trend: np.ndarray | float = 0.0,
    ) -> Evaluated:
        """Evaluate the equations, on any leading axes.

        `readings` [..., point, reading, solved variable] are the lattice's derivatives, and then the levels after each
        arrival. A `trend` in time adds to the solved variables' drifts.
        """
        places, solved = [axis.place for axis in lattice.intervals], unknowns[..., : len(self.solved)]
        slopes, bends, after = np.split(readings, [len(places), len(lattice.orders)], -2)
        moves = law.loadings[..., places]
        drift = trend + np.einsum("...d,...dy->...y", law.drift[..., places], slopes)
        for (d, e), bend in zip(lattice.orders[len(places) :], np.moveaxis(bends, -2, 0)):
            drift = drift + np.sum(moves[..., d] * moves[..., e], -1, keepdims=True) * bend / (1 + (d == e))
        own = (drift[..., None, :], moves @ slopes, after - solved[..., None, :])
        rows = [np.concatenate(pair, -1) for pair in zip((law.drift[..., None, :], law.loadings, law.leaps), own)]
        motion = np.concatenate(rows, -2).reshape(-1, 1, self.risks.width - 1 - len(self.risks.noises))
        motion = np.pad(motion, [(0, 0), (0, 0), (0, self.risks.width - motion.shape[-1])])
        exogenous = np.broadcast_to(exogenous, (*solved.shape[:-1], exogenous.shape[-1]))
        arrays = (exogenous.reshape(len(motion), 1, -1), solved.reshape(len(motion), 1, -1), motion)
        values, rates, results = self._graph(*map(tf.constant, arrays))
        residuals = values.numpy().reshape(unknowns.shape)
        residuals[..., len(self.solved) :] -= unknowns[..., len(self.solved) :]
        return Evaluated(residuals, rates.numpy()[:, 0], {name: each.numpy().ravel() for name, each in results.items()})
