"""The aggregate side of the master equation, which a training step computes once and holds fixed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfgsolve.equations.primitives import Site
from mfgsolve.networks.field import Inputs
from mfgsolve.training.jets import Curves
from mfgsolve.training.market import Market, Policy

#: The step of central differences along curves through the aggregate state.
STEP = 3e-3


class Batch(NamedTuple):
    """Training points: aggregate states, and for each of them some agents [aggregate state, point, entry]."""

    exogenous: Any
    population: Any
    x: Any
    indicator: Any


class Frame(NamedTuple):
    """A batch with its prices, and the curves and jumps along which its inputs move.

    The curves run along each continuous state, then along each *probe* (a shock or "mass" whose slope a penalty
    needs), then along each source of aggregate noise. The first of the last kind also carries the aggregate drift.
    """

    site: Site
    curves: Curves
    landings: Inputs
    crowd_rates: Any
    crowd_landings: Inputs


def build_frame(
    market: Market, batch: Batch, probes: Sequence[str] = (), policy: Policy | None = None, *, pace: Any = 1.0
) -> Frame:
    """Clear markets and lay out the motion of all that the unknowns depend on. `pace` scales the code's drift."""
    primitives, representation, field = market.primitives, market.representation, market.field
    exogenous, population, x, indicator = batch
    agent = tf.concat([x[:, :1], indicator[:, :1]], -1)
    prices, moments = market.settle(exogenous, population, agent, policy)
    motion = market.motion(exogenous, population, (prices, moments), agent, policy)
    site, code = Site(x, indicator, exogenous, prices), representation.code(population)
    base = Inputs(x, exogenous, code, field.levels(x, exogenous, prices))
    still = Inputs(*map(tf.zeros_like, base))

    def levels_after(moves: list[Inputs]) -> list[tf.Tensor]:
        """Return the limits' levels at moved inputs. Moments that read the control are held where they are."""
        if not field.limits or not moves:
            return [base.levels] * len(moves)

        def tiled(tensor: tf.Tensor) -> tf.Tensor:
            return tf.tile(tensor, [len(moves), 1, 1])

        change = Inputs(*(tf.concat(parts, 0) for parts in zip(*moves)))
        outside, held = (
            tiled(exogenous) + change.exogenous,
            {i: tiled(moments[i].value) for i in market.structure.endogenous},
        )
        moved = market.given_prices(outside, representation.shifted(tiled(population), change.code), held)[0]
        return tf.split(field.levels(tiled(x) + change.x, outside, moved), len(moves))

    drift, volatility = primitives.shock_motion(exogenous)
    units, names = np.eye(exogenous.shape[-1]), [shock.name for shock in primitives.shocks]
    firsts = [still._replace(x=still.x + unit) for unit in np.eye(x.shape[-1])]
    for probe in probes:
        along = {"code": indicator} if probe == "mass" else {"exogenous": still.exogenous + units[names.index(probe)]}
        firsts.append(still._replace(**along))
    seconds = [still] * len(firsts)
    seconds.append(
        still._replace(
            exogenous=tf.pad(drift, [[0, 0], [0, 0], [0, len(primitives.parameters)]]), code=pace * motion.drift
        )
    )
    firsts += [still._replace(exogenous=volatility[..., i : i + 1] * units[i]) for i in range(len(names))]
    firsts += [still._replace(code=motion.noise[:, i : i + 1]) for i in range(motion.noise.shape[1])]
    seconds += [still] * (len(firsts) - len(seconds))

    sides = [
        Inputs(*(t * a + t * t * b for a, b in zip(*curve))) for curve in zip(firsts, seconds) for t in (STEP, -STEP)
    ]
    jumps = [still._replace(code=motion.jumps[:, i : i + 1]) for i in range(motion.jumps.shape[1])]
    targets = tf.unstack(primitives.jumps(site)[1], market.structure.jumps, -2)
    landings = [still._replace(x=tf.clip_by_value(target, *market.baseline.grid.ends) - x) for target in targets]
    levels = levels_after(sides + landings + jumps)
    for s in range(len(firsts)):
        ahead, behind = levels[2 * s] - base.levels, levels[2 * s + 1] - base.levels
        firsts[s] = firsts[s]._replace(levels=(ahead - behind) / (2 * STEP))
        seconds[s] = seconds[s]._replace(levels=(ahead + behind) / (2 * STEP**2))
    arrivals = [
        Inputs(x + move.x, exogenous, code + move.code, level)
        for move, level in zip(landings + jumps, levels[len(sides) :])
    ]
    curves = Curves(base, _stack(firsts, base), _stack(seconds, base))
    return Frame(
        site,
        curves,
        _stack(arrivals[: len(landings)], base),
        motion.jump_rates,
        _stack(arrivals[len(landings) :], base),
    )


def _stack(items: list[Inputs], like: Inputs) -> Inputs:
    """Stack inputs along a new first axis."""
    if not items:
        return Inputs(*(part[None][:0] for part in like))
    zeros = [sum(map(tf.zeros_like, parts)) for parts in zip(*items)]
    return Inputs(*(tf.stack([part + zero for part in parts]) for parts, zero in zip(zip(*items), zeros)))
