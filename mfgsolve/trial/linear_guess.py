"""The linear equilibrium as a function of the exogenous vector and the code, which is where the networks start."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from mfgsolve.approximations.base import Representation
from mfgsolve.economies.variables import Forward
from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.structure import VALUE
from mfgsolve.equations.switches import price_switches
from mfgsolve.trial.aggregate_variables import Kinks, VariableParts
from mfgsolve.trial.resting_stops import smooth_changes
from mfgsolve.trial.unknowns import unknown_signs

#: Linear paths are solved from this many more aggregate states than there are inputs.
SPARE_DRAWS = 3
#: A policy rule multiplies the error in a forward-looking variable, so it is wanted this much more exactly.
FORWARD_WEIGHT = 3.0
#: The unknowns are taken to move by at least this share, so that the conditions keep their weight where agents barely
#: react.
LEAST_RESPONSE = 0.01
#: The draws over which spreads are measured, and the relative size below which an input counts as not varying.
DRAWS, NO_VARIATION = 400, 1e-7
#: A spread is at least this share of a variable's scale, and its largest move is at most so many spreads.
LEAST_SPREAD, MOST_SPREADS = 1e-3, 3
#: A kink counts once it is passed by this share of the range of what decides it.
PASSED = 1e-3
#: The step of a condition's derivatives, and the least that they count as, beside its scale.
NUDGE, LEAST_SENSITIVITY = 1e-5, 1e-2


class LinearGuess:
    """Regresses the start of linear paths on the inputs.

    Attributes
    ----------
    unknowns
        The derivative of the unknowns, or of their logarithms, [input, node, unknown].
    solved
        That of the variables that move, [input, variable].
    """

    def __init__(self, representation: Representation) -> None:
        self.representation, self.baseline = representation, representation.baseline
        baseline, rng = self.baseline, np.random.default_rng(1)
        primitives, grid, count = baseline.primitives, baseline.grid, baseline.compiled.moment_count
        draws = AggregateState(
            *baseline.draw(rng, len(primitives.moving) + representation.size + SPARE_DRAWS, calibrated=False)
        )
        paths = [baseline.linear_equilibrium.path(e - baseline.centre, m - baseline.mass) for e, m in zip(*draws)]
        inverse = np.linalg.pinv(
            self.inputs(draws.exogenous, representation.represent(draws.population)), rcond=NO_VARIATION
        )
        self.solved = inverse @ np.array([path.inputs[0, count : count + primitives.jumping] for path in paths])
        values, level = inverse @ np.array([path.values[0] for path in paths]), baseline.upwind.plan.value[0]
        smooth = values
        if primitives.stops:
            smooth = smooth_changes(baseline, inverse @ np.array([path.inputs[0] for path in paths]), values)
        columns = []
        for k, sign in zip(baseline.structure.unknowns, unknown_signs(baseline)):
            change = smooth if k == VALUE else grid.slopes(values)[..., k]
            columns.append(change / (np.abs(grid.slopes(level)[:, k]) + 1e-300) if sign else change)
        self.unknowns = np.stack(columns, -1)

    def inputs(self, exogenous: np.ndarray, population: np.ndarray) -> np.ndarray:
        """Return the exogenous vector's distance from rest, and the code, [aggregate state, input]."""
        return np.hstack([exogenous - self.baseline.centre, self.representation.code(tf.constant(population))[:, 0]])

    def assumed(self, exogenous: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """Return the moments in prices and the solved variables at some aggregate states."""
        baseline, count = self.baseline, self.baseline.compiled.moment_count
        moves = self.inputs(exogenous, self.representation.represent(masses)) @ self.solved
        assumed = np.tile(baseline.assumed, (len(masses), 1))
        assumed[:, count : count + moves.shape[1]] += moves
        control = np.broadcast_to(baseline.control, (len(masses), *baseline.control.shape))
        assumed[:, :count] += baseline.compiled.gaps(baseline.grid, exogenous, assumed, masses, control)[:, :count]
        return assumed

    def variable_parts(self, scales: np.ndarray, largest: np.ndarray | float, kinks: type[Kinks]) -> VariableParts:
        """Return the parts of `AggregateVariables`, given the scales of the unknowns.

        `largest` is how far large shocks move each variable, which behind a kink may be far more than linearly.
        """
        baseline, primitives, count = self.baseline, self.baseline.primitives, self.baseline.compiled.moment_count
        exogenous, masses = baseline.draw(np.random.default_rng(0), DRAWS, calibrated=False)
        inputs = self.inputs(exogenous, self.representation.represent(masses))
        moves = inputs @ self.solved
        spreads = np.maximum(
            np.sqrt(np.mean(moves**2, 0)), LEAST_SPREAD * baseline.upwind.scale[count:][: primitives.jumping]
        )
        spreads = np.maximum(spreads, largest / MOST_SPREADS)
        usual = np.sqrt(np.mean(baseline.mass @ np.tensordot(inputs, self.unknowns / scales, 1)[..., 0].T ** 2))
        usual = max(usual, LEAST_RESPONSE)
        forward = [isinstance(each, Forward) for each in primitives.solved[: primitives.jumping]]
        sizes = np.where(
            forward, spreads / usual / FORWARD_WEIGHT, self._sensitivity(spreads / usual, scales) / baseline.speed
        )

        exogenous, masses = np.vstack([baseline.centre, exogenous]), np.vstack([baseline.mass, masses])
        assumed = self.assumed(exogenous, masses)
        arrays = (exogenous, assumed[:, :count], assumed[:, count:])
        gaps = price_switches(primitives, *(tf.constant(part[:, None]) for part in arrays)).numpy()[:, 0]
        sides = np.where(gaps[0] > 0, -1.0, 1.0)
        depths = np.nanmax(sides * gaps, 0)
        kinked = np.flatnonzero(depths > PASSED * np.ptp(gaps, axis=0))
        return VariableParts(self.solved, spreads, sizes, kinks(tuple(kinked.tolist()), (sides * depths)[kinked]))

    def _sensitivity(self, moves: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Return how much each condition moves with a unit of the first unknown, plus with `moves` of the variables."""
        baseline, compiled, count = self.baseline, self.baseline.compiled, len(moves)
        at = AggregateState(*(np.tile(part, (count + 2, 1)) for part in (baseline.centre, baseline.mass)))
        assumed, slopes = np.tile(baseline.assumed, (count + 2, 1)), np.tile(baseline.slopes, (count + 2, 1, 1))
        assumed[2:, compiled.moment_count : compiled.moment_count + count] += NUDGE * np.diag(moves)
        slopes[1] += NUDGE * (slopes[1] if any(unknown_signs(baseline)) else scales[0])
        prices = compiled.prices(at.exogenous, assumed)
        agents, grid = compiled.agents(baseline.grid, at.exogenous, prices), baseline.grid
        agents = compiled.valued(agents, baseline.value[None])
        control = compiled.respond(agents, slopes, grid.differences(baseline.value[None])[2])[0]
        if stops := baseline.primitives.stops:
            columns = np.tile(baseline.control[:, -stops.width :], (count + 2, 1, 1))
            columns[1, :, 0] += NUDGE * scales[-1]
            control = np.concatenate([np.broadcast_to(control, (*columns.shape[:2], control.shape[-1])), columns], -1)
        dynamics = compiled.dynamics(agents, control, grid.by_state(baseline.value[None]))
        conditions = baseline.balances.conditions(at, prices, dynamics)[:, :count]
        found = np.abs(conditions[1:] - conditions[0]).sum(0) / NUDGE
        scale = baseline.upwind.gap_scale[compiled.moment_count :][:count]
        return np.maximum(found, LEAST_SENSITIVITY * baseline.speed * scale)
