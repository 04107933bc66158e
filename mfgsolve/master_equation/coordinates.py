"""The inputs through which a network sees an agent's continuous states."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from mfgsolve.classical.baseline import Arrays, Baseline
from mfgsolve.classical.domain import stretch
from mfgsolve.classical.kinks import find_kinks
from mfgsolve.equations.primitives import AgentState, Flow

#: A plain network has no feature that resolves a limit, so it sees each state on the paper's scale of 0 to this.
PAPERS_SCALE = 20
#: The most discrete states whose drift is shown to the network because it has a kink.
MOST_BENDS = 3
#: The region of a corner spans the whole of the other state at this many offsets from the limit.
CORNER = 50
#: The width of the turn at a kink in the payoff, in cells of the grid, which is finer the more agents gather there.
KNEE = 0.5


class Coordinates:
    """Functions of the states in which a solution is smooth, and which meet the conditions at reflecting edges.

    A marginal value has a kink wherever the payoff or the drift has one, so these are coordinates too.
    """

    TRACED = (
        "baseline",
        "plain",
        "offsets",
        "outer",
        "kinked",
        "corners",
        "bends",
        "trends",
        "mean",
        "spread",
        "worths",
        "knee",
        "directed",
    )

    def __init__(self, baseline: Baseline, constants: Arrays, plain: bool) -> None:
        self.baseline, self.plain, self.offsets = baseline, plain, constants["offsets"]
        self.kinked = [int(state) for state in constants["kinked"]]
        self.corners = [(int(d), float(edge)) for d, edge in constants["corners"]]
        self.directed = "halts" in constants
        #: Where incomes near zero make the offset small, the axis and a second, usual offset.
        self.outer = {int(d): float(offset) for d, offset in constants.get("outer", ())}
        #: The discrete states and axes whose drift has a kink, and the part of it that other coordinates explain.
        self.bends = [(int(state), int(d)) for state, d in constants.get("bends", ())]
        #: If two limits bind at their corner, the weights of the distance from it.
        self.trends, self.worths = constants.get("trends"), constants.get("worths")
        #: With one continuous state: the place of a kink in the payoff, and a width.
        self.knee = constants.get("knee")
        self.mean, self.spread = constants.get("mean", 0.0), constants.get("spread", 1.0)

    @classmethod
    def fit(cls, baseline: Baseline, plain: bool, version: int, corner: Arrays) -> dict[str, np.ndarray]:
        """Return constants that standardise the coordinates over the grid, as that format of files has them."""
        grid, axes = baseline.grid, range(len(baseline.grid.axes))
        usual = np.array([stretch(grid, baseline.mass, d, np.full(2, np.inf)) for d in axes])
        if plain:
            low, high = baseline.primitives.ranges
            nothing = {"kinked": np.zeros(0), "corners": np.zeros((0, 2))}
            return {"offsets": usual, **nothing, "mean": low, "spread": (high - low) / PAPERS_SCALE}
        payoffs, bends = find_kinks(baseline.kernels, grid, baseline.centre, baseline.prices, baseline.mean_control)
        constants = {
            "offsets": usual,
            "kinked": np.array(list(payoffs)[:1], float),
            "corners": _tight_corners(baseline),
            **corner,
        }
        at_rest = (
            tf.constant(part) for part in (grid.x[None], baseline.centre[None, None], baseline.prices[None, None])
        )
        x, exogenous, prices = at_rest
        if version > 1:
            room = np.maximum(baseline.arrays["headroom"], [1e-3 * (axis[1] - axis[0]) for axis in grid.axes])
            tight = np.flatnonzero(room < usual / 2)
            constants["offsets"] = np.where(room < usual / 2, room, usual)
            constants["outer"] = np.column_stack([tight, usual[tight]])
            widths = [
                0.5 * grid.spans[1 - int(d)] / (CORNER * constants["offsets"][int(d)]) ** (1 / 3)
                for d, _ in constants["corners"]
            ]
            constants["halts"] = np.column_stack([constants["corners"], widths])
            constants["bends"] = np.array(bends[:MOST_BENDS], int).reshape(-1, 2)
            if payoffs and len(grid.axes) == 1:
                place, (axis,) = next(iter(payoffs.values())), grid.axes
                constants["knee"] = np.array([place, KNEE * np.interp(place, axis, np.gradient(axis))])
        values = cls(baseline, constants, plain)(x, exogenous, prices)[0].numpy()
        if count := len(constants.get("bends", ())):
            design = np.column_stack([values[:, :-count], np.ones(len(values))])
            constants["trends"] = np.linalg.lstsq(design, values[:, -count:], rcond=None)[0][:-1]
            values[:, -count:] -= values[:, :-count] @ constants["trends"]
        return {**constants, "mean": np.mean(values, 0), "spread": np.std(values, 0)}

    def __call__(self, x: tf.Tensor, exogenous: tf.Tensor, prices: tf.Tensor) -> tf.Tensor:
        baseline, grid = self.baseline, self.baseline.grid
        columns = [x[..., :0]]
        for d, state in enumerate(baseline.primitives.states):
            distance = x[..., d : d + 1] - grid.ends[0, d]
            t = distance / grid.spans[d]
            lower, upper = (side and d not in baseline.structure.unknowns for side in grid.reflecting[d])
            if self.plain or not (lower or upper):
                columns.append(x[..., d : d + 1])
            elif lower and upper:
                columns += [t**2 * (3 - 2 * t), (t * (1 - t)) ** 2]
            else:
                columns += [(t if lower else 1 - t) ** power for power in (2, 3)]
            if state.lower == "limit" and not self.plain and not upper:
                # Agents who may soon be constrained inherit a term in distance^1.5.
                near = tf.maximum(distance, 1e-14) / (distance + self.offsets[d])
                columns += [tf.math.log(distance + self.offsets[d]), near * tf.sqrt(near)]
                columns += [tf.math.log(distance + self.outer[d])] if d in self.outer else []
        columns += [column for d, edge in self.corners for column in self._corner(x, d, edge)]
        if self.knee is not None:
            # Agents pile up at the kink of a penalty as at a limit, and their policy turns within a cell of it.
            distance = (x - self.knee[0]) / self.knee[1]
            columns += [tf.asinh(distance), tf.math.log1p(distance**2)]
        if self.worths is not None:
            total, offset = (
                tf.reduce_sum(each * self.worths, -1, keepdims=True) for each in (x - grid.ends[0], self.offsets)
            )
            near = tf.maximum(total, 1e-14) / (total + offset)
            columns += [tf.math.log(total + offset), near * tf.sqrt(near)]
        for j in self.kinked:
            payoff = fixed_flow(baseline, x, _parameters_only(baseline, exogenous), None, j).payoff
            zero = tf.zeros_like(exogenous[..., :1]) if baseline.primitives.parameters else 0.0
            columns = [column + zero for column in columns] + [payoff]
        values = tf.concat(columns, -1)
        if self.bends:
            drifts = [fixed_flow(baseline, x, exogenous, prices, s).drift[..., d : d + 1] for s, d in self.bends]
            trend = 0.0 if self.trends is None else tf.matmul(values, self.trends)
            values = tf.concat([values + 0 * drifts[0], tf.concat(drifts, -1) - trend], -1)
        return (values - self.mean) / self.spread

    def _corner(self, x: tf.Tensor, d: int, edge: float) -> list[tf.Tensor]:
        """Where a limit meets a reflecting edge, values vary with (distance to it + distance to the edge^3)^(1/3).

        How fast they do depends on the direction, which networks in files of format 1 do not see.
        """
        grid = self.baseline.grid
        across = tf.maximum(x[..., d : d + 1] - grid.ends[0, d], 1e-14) / (CORNER * self.offsets[d])
        along = tf.sin(np.pi / 2 * tf.abs(x[..., 1 - d : 2 - d] - edge) / grid.spans[1 - d]) * 2 / np.pi
        radius = (across + along**3) ** (1 / 3)
        return [tf.math.log(radius + 0.1), *(along * (along / radius) ** power for power in (1, 2) if self.directed)]


def _tight_corners(baseline: Baseline) -> np.ndarray:
    """Return rows (axis, edge): for each lower limit, the reflecting edge at which agents leave it most slowly."""
    grid, found = baseline.grid, []
    for d, state in enumerate(baseline.primitives.states):
        if state.lower == "limit" and len(grid.axes) == 2:
            drift = np.take(baseline.dynamics(grid).drift[0, :, d].reshape(grid.shape), 0, d).min(-1)
            side = -int(drift[-1] < drift[0])
            found += [(d, grid.axes[1 - d][side])] * bool(grid.reflecting[1 - d][side])
    return np.reshape(found, (-1, 2))


def _parameters_only(baseline: Baseline, exogenous: tf.Tensor) -> tf.Tensor:
    """Return the exogenous vector with the shocks and stocks at rest."""
    varies = 1.0 * (np.arange(exogenous.shape[-1]) >= len(baseline.primitives.moving))
    return exogenous * varies + baseline.centre * (1 - varies) if varies.any() else baseline.centre[None, None]


def fixed_flow(baseline: Baseline, x: tf.Tensor, exogenous: tf.Tensor, prices: tf.Tensor | None, state: int) -> Flow:
    """Return the payoff and drift in one discrete state under the mean control, by default at the stationary prices."""
    prices = baseline.prices[None, None] if prices is None else prices
    parts = (
        x,
        np.eye(baseline.primitives.size)[state][None, None],
        exogenous,
        prices,
        baseline.mean_control[None, None],
    )
    *agent, control = map(tf.convert_to_tensor, parts)
    return baseline.primitives.flow(control, AgentState(*agent))
