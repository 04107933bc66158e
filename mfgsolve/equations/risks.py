"""An economy's sources of aggregate risk, and how its variables move with them.

Methods may read that motion. It travels in the vector of prices, just before the solved variables, and is zero wherever
risk is left out, as in finite differences. Trends move in any case.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.economies.base import Economy
from mfgsolve.economies.population import Named, as_tensor, split
from mfgsolve.economies.risks import Disaster, Formula, Trend
from mfgsolve.economies.spaces import Regime, Shock
from mfgsolve.equations.guard import call, fault
from mfgsolve.equations.ito import Ito, Leap
from mfgsolve.equations.tensors import neighbours, side_by_side, times

#: The name under which the motion is among the prices.
MOTION = "_motion"


class VariableMotion(NamedTuple):
    """How the shocks, stocks and solved variables move. Tensors are [aggregate state, 1, entry].

    Attributes
    ----------
    drift, loadings, leaps
        Their drift between jumps, their loading on each noise, and their change at each arrival.
    expected_return
        That of the position.
    prices_of_risk
        For each noise, minus the loading of log marginal value among those whom no bound holds.
    """

    drift: tf.Tensor
    loadings: list[tf.Tensor]
    leaps: list[tf.Tensor]
    expected_return: tf.Tensor
    prices_of_risk: tf.Tensor

    def joined(self) -> tf.Tensor:
        """Return it as prices hold it."""
        return side_by_side(self.drift, *self.loadings, *self.leaps, self.expected_return, self.prices_of_risk)


class Arrival(NamedTuple):
    """A jump of the regime at a `place` of the exogenous vector, to a `value`. A `disaster` flips its level."""

    place: int
    value: float
    disaster: bool


class Growth(NamedTuple):
    """A trend's relative drift, its relative loading on each noise, and its relative change at each arrival."""

    drift: tf.Tensor
    loadings: list[tf.Tensor]
    leaps: list[tf.Tensor]


def evaluated(formula: Formula, z: Named) -> tf.Tensor:
    """Return a number that may be given as a function."""
    return as_tensor(formula(z) if callable(formula) else formula)


class Risks:
    """The `noises`, by their places in the exogenous vector, and the `arrivals` of the regimes.

    The exogenous vector has the shocks and then the stocks, whose `names` are followed by those of the solved variables
    that move.
    """

    TRACED = ("names", "moving", "noises", "arrivals", "chains", "trends", "width")

    def __init__(
        self, shocks: Sequence[Shock | Regime], moving: list[str], solved: list[str], trends: list[str]
    ) -> None:
        #: Whether any method has read how the variables move.
        self.read = False
        self.names, self.moving, self.trends = moving + solved, len(moving), trends
        regimes = {i: shock for i, shock in enumerate(shocks) if isinstance(shock, Regime)}
        self.chains = {i: regime.chain() for i, regime in regimes.items()}
        self.noises = [i for i in range(len(moving)) if i not in regimes]
        self.arrivals = [
            Arrival(i, float(value), isinstance(regimes[i], Disaster))
            for i, (values, _) in self.chains.items()
            for value in values
        ]
        self.width = len(self.names) * (1 + len(self.noises) + len(self.arrivals)) + 1 + len(self.noises)

    @property
    def sources(self) -> list[str]:
        """The names of the shocks and stocks."""
        return self.names[: self.moving]

    def parts(self, joined: tf.Tensor) -> VariableMotion:
        """Take back what `VariableMotion.joined` returned."""
        noises, arrivals = len(self.noises), len(self.arrivals)
        drift, *others, expected, prices = tf.split(
            joined, [len(self.names)] * (1 + noises + arrivals) + [1, noises], -1
        )
        return VariableMotion(drift, others[:noises], others[noises:], expected, prices)

    def rates(self, exogenous: tf.Tensor) -> tuple[list[tf.Tensor], list[tf.Tensor]]:
        """Return each arrival's rate, and the share of that which is a switch.

        Rates count jumps to the same value, so that they can be interpolated. Those move nobody.
        """
        rates, shares = [], []
        for place, (values, chain) in self.chains.items():
            odds, own = neighbours(values, exogenous[..., place : place + 1]), tf.linalg.diag_part(chain)
            switching = times(odds, chain - tf.linalg.diag(own))
            total = switching + odds * (own - tf.reduce_min(own))
            rates += tf.split(total, values.shape[0], -1)
            # Where an arrival cannot happen, it moves agents as it would beside that level.
            shares += tf.split(tf.where(total > 0, tf.math.divide_no_nan(switching, total), 1.0), values.shape[0], -1)
        return rates, shares

    def require_sources(self, economy: Economy, method: str, named: Mapping[str, Any]) -> None:
        """Refuse a dict unless its names are those of shocks or stocks."""
        for name in named:
            if name not in self.sources:
                raise fault(economy, method, f"{name!r} is no shock. Name some of {self.sources}.")

    def by_source(self, named: Mapping[str, Any], exogenous: tf.Tensor) -> tuple[list[tf.Tensor], list[tf.Tensor]]:
        """Return the amounts of a dict by shock, for each noise and for each arrival."""
        amounts = [as_tensor(named.get(name, 0.0)) + 0 * exogenous[..., :1] for name in self.sources]
        shares = self.rates(exogenous)[1]
        return [amounts[i] for i in self.noises], [amounts[a.place] * s for a, s in zip(self.arrivals, shares)]

    def declared_trends(self, economy: Economy) -> list[Trend]:
        """Return the trends, with the numbers that the economy has now."""
        return [each for each in call(economy, "variables") if isinstance(each, Trend)] if self.trends else []

    def growth(self, economy: Economy, trend: Trend, z: Named, exogenous: tf.Tensor) -> Growth:
        """Return how a trend moves."""
        self.require_sources(economy, "variables", trend.exposure or {})
        try:
            drift = evaluated(trend.growth, z)
            amounts = {name: evaluated(amount, z) for name, amount in (trend.exposure or {}).items()}
        except Exception as error:
            problem = f"the growth or exposure of {trend.name!r} failed ({error}). Write it with TensorFlow, on z."
            raise fault(economy, "variables", problem) from error
        return Growth(drift + 0 * exogenous[..., :1], *self.by_source(amounts, exogenous))

    def ito(self, economy: Economy, levels: Mapping[str, tf.Tensor], exogenous: tf.Tensor, joined: tf.Tensor) -> Ito:
        """Return Itô's lemma for variables that have some levels, by name, and a motion."""
        motion, z = self.parts(joined), Named(levels)
        drifts = split(self.names, motion.drift)
        loadings, changes = ([split(self.names, each) for each in part] for part in (motion.loadings, motion.leaps))
        for trend in self.declared_trends(economy):
            growth = self.growth(economy, trend, z, exogenous)
            for change, amount in zip([drifts, *loadings, *changes], tf.nest.flatten(growth)):
                change[trend.name] = amount
        leaps = [
            Leap(self.names[arrival.place], rate, change)
            for arrival, rate, change in zip(self.arrivals, self.true_rates(economy, z, exogenous), changes)
        ]
        by_noise = {self.names[i]: loading for i, loading in zip(self.noises, loadings)}
        return Ito(levels, drifts, by_noise, leaps)

    def true_rates(self, economy: Economy, z: Named, exogenous: tf.Tensor) -> list[tf.Tensor]:
        """Return each arrival's rate, where that of a disaster may be a function of the variables."""
        rates, shocks = self.rates(exogenous)[0], tf.nest.flatten(call(economy, "shocks"))
        formulas = [getattr(shocks[arrival.place], "rate", None) for arrival in self.arrivals]
        return [rate * evaluated(formula, z) if callable(formula) else rate for rate, formula in zip(rates, formulas)]

    def readers(self, ito: Ito, joined: tf.Tensor, agents: bool = True) -> dict[str, Callable[..., tf.Tensor]]:
        """Return the methods that `z` gains. Two of them speak of `agents`."""
        motion = self.parts(joined)
        disasters = {leap.shock: leap for leap, each in zip(ito.leaps, self.arrivals) if each.disaster and each.value}
        prices = Named(split([self.names[i] for i in self.noises], motion.prices_of_risk))
        readers: dict[str, Callable[..., tf.Tensor]] = {
            "drift": ito.drift,
            "loading": ito.loading,
            "after": functools.partial(ito.after, disasters=disasters),
        }
        if agents:
            readers |= {"expected_return": lambda: motion.expected_return, "price_of_risk": prices.__getitem__}
        return {name: functools.partial(self._noted, reader) for name, reader in readers.items()}

    def _noted(self, reader: Callable[..., tf.Tensor], *arguments: Any) -> tf.Tensor:
        self.read = True
        return reader(*arguments)

    def landed(self, exogenous: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Return which arrivals [aggregate state, arrival] lead from some exogenous vectors to others."""
        columns = [
            np.isclose(exogenous[:, i], value, rtol=0, atol=near) & ~np.isclose(before[:, i], value, rtol=0, atol=near)
            for i, value, _ in self.arrivals
            for near in [1e-9 * np.ptp(self.chains[i][0])]
        ]
        return np.array(columns, bool).reshape(-1, len(exogenous)).T
