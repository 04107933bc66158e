"""What a field implies at an aggregate state: prices, controls, and the motion of the distribution."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.approximations.base import Motion, Representation
from mfgsolve.classical.generator import Dynamics
from mfgsolve.classical.kernels import dynamics_of
from mfgsolve.economies.population import Moment
from mfgsolve.equations.clearing import clear
from mfgsolve.equations.control import optimal_control
from mfgsolve.equations.primitives import Site, own
from mfgsolve.equations.structure import VALUE
from mfgsolve.networks.field import Field, Inputs

#: Gives the control from a site and a code, in place of the first-order condition.
Policy = Callable[[Site, tf.Tensor], tf.Tensor]


class Choice(NamedTuple):
    """An agent's control, the derivatives of the value behind it, and the value of each discrete state if known."""

    control: Any
    slope: Any
    curvature: Any
    values: Any


class Market:
    """Joins a field to a representation of the distribution."""

    def __init__(self, representation: Representation, field: Field) -> None:
        self.representation, self.field, self.baseline = representation, field, field.baseline
        self.primitives, self.structure = self.baseline.primitives, self.baseline.structure

    def choose(self, site: Site, code: tf.Tensor, *, on_grid: bool = False, policy: Policy | None = None) -> Choice:
        """Return what agents choose. On a grid, one evaluation serves all the discrete states at each x."""
        states, unknowns = self.primitives.size, self.structure.unknowns
        x = site.x[:, ::states] if on_grid else site.x
        levels = self.field.levels(x, site.exogenous, site.prices)

        def evaluate(x: tf.Tensor) -> list[tf.Tensor]:
            tables = self.field(Inputs(x, site.exogenous, code, levels))
            return [tf.repeat(table, states, 1) for table in tables] if on_grid else tables

        tables = evaluate(x)
        zero = tf.zeros_like(own(tables[0], site.indicator))
        slopes, curvatures = [zero[..., :0]], [zero[..., :0]]
        for d, axis in enumerate(self.baseline.grid.axes):
            slopes.append(own(tables[unknowns.index(d)], site.indicator) if d in unknowns else zero)
            curvatures.append(zero)
            if self.structure.curvature and d in unknowns:
                step = 1e-7 * np.ptp(axis)
                moved = evaluate(x + step * np.eye(x.shape[-1])[d])[unknowns.index(d)]
                curvatures[-1] = (own(moved, site.indicator) - slopes[-1]) / step
        slope, curvature = tf.concat(slopes, -1), tf.concat(curvatures, -1)
        control = policy(site, code) if policy else optimal_control(self.primitives, slope, curvature, site)
        return Choice(control, slope, curvature, tables[-1] if VALUE in unknowns else tf.zeros_like(tables[0]))

    def given_prices(
        self, exogenous: tf.Tensor, population: tf.Tensor, held: dict[int, tf.Tensor]
    ) -> tuple[tf.Tensor, list[Moment]]:
        """Return prices and moments when those moments that read the control are `held`."""
        control = tf.constant((self.baseline.mass @ self.baseline.control)[None, None])
        prices, moments = self.primitives.prices(exogenous, self.representation.crowd(population), control, held)
        return prices, [moment._replace(value=held.get(i, moment.value)) for i, moment in enumerate(moments)]

    def settle(
        self, exogenous: tf.Tensor, population: tf.Tensor, agent: tf.Tensor | None = None, policy: Policy | None = None
    ) -> tuple[tf.Tensor, list[Moment]]:
        """Return the prices that clear markets, and the moments behind them."""
        crowd, views = self.representation.crowd(population), self.representation.views(population, agent)
        code = self.representation.code(population) if views is None else views
        at_rest = self.primitives.split_moments(self.baseline.moments + tf.zeros_like(exogenous[..., :1]))
        start = self.given_prices(exogenous, population, {i: at_rest[i] for i in self.structure.endogenous})

        def respond(prices: tf.Tensor) -> tf.Tensor:
            return self.choose(Site(*crowd[:2], exogenous, prices), code, on_grid=views is None, policy=policy).control

        if self.structure.endogenous and not self.field.limits and not policy:
            # Without limits the marginal values do not depend on prices, so the network runs once.
            first = self.choose(Site(*crowd[:2], exogenous, start[0]), code, on_grid=views is None)

            def respond(prices: tf.Tensor) -> tf.Tensor:
                return optimal_control(
                    self.primitives, first.slope, first.curvature, Site(*crowd[:2], exogenous, prices)
                )

        return clear(self.primitives, self.structure.endogenous, exogenous, crowd, start, respond)

    def motion(
        self,
        exogenous: tf.Tensor,
        population: tf.Tensor,
        settled: tuple[tf.Tensor, list[Moment]],
        agent: tf.Tensor | None = None,
        policy: Policy | None = None,
    ) -> Motion:
        """Return the motion of the code. Each of finitely many agents faces the prices that the others set."""
        representation, (prices, moments) = self.representation, settled
        x, indicator, _ = representation.crowd(population)
        views = representation.views(population, agent)
        if views is not None:
            without = {
                i: m.value + (m.value - m.integrand) / (representation.others - 1) for i, m in enumerate(moments)
            }
            # A node where nobody stands has no agent to leave out, and may give impossible prices.
            apart = self.primitives.prices(exogenous, None, given=without)[0]
            prices = tf.where(population[..., :1] != 0 if x.shape[0] == 1 else True, apart, prices)
        site = Site(x, indicator, exogenous, prices)
        code = representation.code(population) if views is None else views
        return representation.motion(population, self.dynamics(site, code, on_grid=views is None, policy=policy))

    def dynamics(self, site: Site, code: tf.Tensor, *, on_grid: bool, policy: Policy | None = None) -> Dynamics:
        """Return what agents do at a site."""
        choice = self.choose(site, code, on_grid=on_grid, policy=policy)
        return dynamics_of(self.primitives, site, choice.control, choice.values)
