"""Finds the mistakes that people make when they write an economy, and names the method at fault."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from mfgsolve import validation as check
from mfgsolve.classical.domain import make_grid
from mfgsolve.classical.kernels import Kernels
from mfgsolve.economies.base import Economy
from mfgsolve.equations.control import hamiltonian, optimal_control
from mfgsolve.equations.guard import fault
from mfgsolve.equations.primitives import Site, expected_change
from mfgsolve.equations.structure import probe_site


def require_economy(economy: Any) -> None:
    """Refuse anything but an instance of `Economy`."""
    if isinstance(economy, type) and issubclass(economy, Economy):
        check.require(False, "economy", economy, f"give an instance, {economy.__name__}(), not the class")
    check.require(isinstance(economy, Economy), "economy", economy, "give an Economy, such as KrusellSmith()")


def check_primitives(economy: Any, parameters: Sequence[str] = ()) -> Kernels:
    """Run the checks that need no equilibrium, and return the compiled primitives."""
    require_economy(economy)
    kernels = Kernels(economy, parameters)
    primitives = kernels.primitives
    grid = make_grid(
        kernels, [np.linspace(s.low, s.high, 60 // len(primitives.states) ** 2) for s in primitives.states]
    )
    probe = probe_site(primitives)[0]
    site = Site(tf.constant(grid.x[None]), tf.constant(grid.indicator[None]), probe.exogenous, probe.prices)
    slope = tf.ones_like(site.x) * [sign or 1.0 for sign in kernels.structure.signs]
    # Tracing shows what eager evaluation hides, such as NumPy applied to a tensor.
    control = optimal_control(primitives, slope, -tf.abs(slope), site)
    kernels.dynamics(site, control, tf.zeros_like(site.indicator))
    control = _check_control(kernels, site, slope)
    _check_events(kernels, site)
    for shock in primitives.shocks:
        shock.half_range()
    results = kernels.results(site, np.full((1, grid.size), 1 / grid.size), control)
    for name, value in results.items():
        if not np.isfinite(value).all():
            raise fault(economy, "aggregates", f"{name} is NaN or infinite for a population inside the state range.")
    tf.function(primitives.shock_motion, autograph=False).get_concrete_function(site.exogenous)
    tf.function(primitives.outcomes, autograph=False).get_concrete_function(
        control, slope, -slope, control[..., :1], site
    )
    primitives.known_slopes()
    return kernels


def _refuse(kernels: Kernels, method: str, bad: Any, site: Site, problem: str) -> None:
    """Raise for the first point at which `bad`, [1, point, ...], holds."""
    points = np.flatnonzero(np.any(np.reshape(bad, (site.x.shape[1], -1)), -1))
    if points.size:
        primitives = kernels.primitives
        where = [f"{name}={value:.4g}" for name, value in zip(primitives.names, site.x[0, points[0]].numpy())]
        where.append(f"discrete state {np.argmax(site.indicator[0, points[0]])}")
        raise fault(primitives.economy, method, problem.format(where=", ".join(where)))


def _check_control(kernels: Kernels, site: Site, slope: tf.Tensor) -> tf.Tensor:
    primitives, curvature = kernels.primitives, -tf.abs(slope)
    undefined = "it is NaN or infinite at {where}. Make it finite on the whole range, or narrow the range."
    for size in (0.6, 1.3):
        control = optimal_control(primitives, size * slope, curvature, site)
        flow = primitives.flow(control, site)
        for method, value in zip(("control", "payoff", "drift", "volatility"), (control, *flow)):
            # At an edge a control may divide by zero harmlessly, as a portfolio share does at zero wealth.
            _refuse(kernels, method, ~np.isfinite(value), site, undefined)
        best = hamiltonian(flow, size * slope, curvature).numpy()
        if type(primitives.economy).control is Economy.control:
            continue
        step = 1e-3 * (np.abs(control) + 1e-2 * np.abs(control).mean() + 1e-6)
        for unit in (*np.eye(control.shape[-1]), *-np.eye(control.shape[-1])):
            other = control + step * unit
            gain = hamiltonian(primitives.flow(other, site), size * slope, curvature).numpy() - best
            # A control that does not respond to the marginal value sits at a bound, where a gain is expected.
            nearby = optimal_control(primitives, 1.001 * size * slope, 1.002 * curvature, site)
            free = np.abs((nearby - control).numpy() @ unit)[..., None] > 0
            problem = "it does not maximise the Hamiltonian at {where}. Derive it again from payoff and drift."
            _refuse(kernels, "control", free & (gain > 1e-11 * (1 + np.abs(best))), site, problem)
    return control


def _check_events(kernels: Kernels, site: Site) -> None:
    primitives = kernels.primitives
    values = tf.constant(0.1 * np.cos(np.arange(primitives.size)) + np.zeros(site.indicator.shape))
    for move in (0.0, -1.0, 1.0):
        shift = [move * shock.half_range() for shock in primitives.shocks] + [0.0] * len(primitives.parameters)
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(values)
            events = primitives.events(site._replace(exogenous=site.exogenous + np.array(shift)), values)
            gain = events.surplus + expected_change(events.rates, values, site.indicator)
        for method, rates in (("switching", events.rates), ("jumps", events.jump_rates)):
            _refuse(kernels, method, ~np.isfinite(rates), site, "a rate is NaN or infinite at {where}.")
            _refuse(kernels, method, rates < 0, site, "a rate is negative at {where}. Rates must be zero or more.")
        _refuse(kernels, "jumps", ~np.isfinite(events.jump_targets), site, "a target is NaN or infinite at {where}.")
        slopes = tape.gradient(gain, values, unconnected_gradients="zero") * (1 - site.indicator)
        problem = "its derivative in `values` is not `switching` at {where}. Rates that agents choose must maximise it."
        _refuse(kernels, "switching_gain", ~np.isclose(slopes, events.rates, rtol=1e-6, atol=1e-9), site, problem)
    for d, state in enumerate(primitives.states):
        for kind, edge, inward in ((state.lower, state.low, 1), (state.upper, state.high, -1)):
            if kind == "limit":
                leaves = (inward * (events.jump_targets[..., d] - edge) < -1e-5) & (events.jump_rates > 0)
                _refuse(
                    kernels, "jumps", leaves, site, f"mass leaves the range from {{where}}, past the limit {edge:g}."
                )
