"""Finds the modes: the principal components of how the value moves, in relative changes of the unknowns."""

from __future__ import annotations

import numpy as np
import tensorflow as tf

from mfgsolve.classical.linear_stakes import Resting, linear_stakes
from mfgsolve.equations.structure import VALUE
from mfgsolve.modes.axes import fitted, interpolated
from mfgsolve.modes.exposure import Exposed, exposed_flow
from mfgsolve.modes.function import ModalFunction
from mfgsolve.modes.scheme import Scheme
from mfgsolve.trial.linear_guess import LinearGuess

#: The first modes come from so many aggregate states, whose prices fade at between these shares of the agents' speed.
DRAWS, FADING = 48, (0.15, 3.0)
#: Where shocks move agents, more come from these relative errors in the price of risk, and these rates of fading.
MISPRICED, LASTING = (-0.4, 0.0, 0.4), (0.0, 0.15, 0.6, 3.0)
#: The steps of policy iteration that find those moves, and that improve the network's.
FIRST_STEPS, LATER_STEPS = 7, 2
#: The latter make an implicit step of the agents' time over this. Aggregate motion is held, so it must be short.
PACE = 8.0
#: A first move is left out if one more step changes it by this share, and by more than most.
UNSETTLED = 0.02
#: No state's step is larger than so many typical ones.
OUTLIER = 3.0
#: The states that are solved together have about so many nodes at most, but are at least as many as the second number.
MOST_NODES, FEWEST_STATES = 120_000, 32
#: The unit of an output of the network is at least this share of the first one's.
LEAST_SIZE = 0.3
#: The present modes, or moves that have not settled, count for this share of the others. So there are always enough.
KEPT = 1e-6


class Basis:
    """Makes and remakes the modes of one scheme.

    Attributes
    ----------
    moves
        Changes in the value [move, node] like those that the solution will have.
    lasting
        Those among them that exposure brings about. They build up too slowly for a young network to show them.
    """

    def __init__(self, scheme: Scheme, linear: LinearGuess) -> None:
        self.scheme, self.linear, self.norm = scheme, linear, scheme.norm
        self.lasting = (
            self._moves_of_exposure() if scheme.compiled.primitives.risks else np.zeros((0, scheme.grid.size))
        )
        self.moves = np.vstack([self._first_moves(), self.lasting])

    def _first_moves(self) -> np.ndarray:
        """Return those of agents who expect prices to jump back to rest, at a rate."""
        scheme, baseline = self.scheme, self.scheme.baseline
        count = self.affordable(DRAWS)
        exogenous, masses = baseline.draw(np.random.default_rng(2), count)
        prices = baseline.compiled.prices(exogenous, self.linear.assumed(exogenous, masses))
        rates, moves = baseline.speed * np.geomspace(*FADING, count)[:, None], np.zeros((count, scheme.grid.size))
        agents = baseline.compiled.agents(scheme.grid, exogenous, prices)
        moves = scheme.solved(moves, agents, 0.0, rates, FIRST_STEPS)
        further = scheme.solved(moves, agents, 0.0, rates, 1)
        sizes, changes = (np.linalg.norm(self.norm(each), axis=1) for each in (moves, further - moves))
        settled = changes <= np.maximum(UNSETTLED * sizes, np.median(np.nan_to_num(changes, nan=np.inf)))
        spare = KEPT * np.median(sizes[settled]) * moves / (sizes[:, None] + 1e-300)
        return np.vstack([further[settled], spare[np.isfinite(sizes)]])

    def _moves_of_exposure(self) -> np.ndarray:
        """Return those of agents at rest whom shocks move, for a while or for ever, at various prices of risk."""
        scheme, baseline = self.scheme, self.scheme.baseline
        errors, rates = (each.ravel() for each in np.meshgrid(MISPRICED, baseline.speed * np.array(LASTING)))
        resting = Resting(scheme.grid, scheme.dynamics.control[0], *np.split(scheme.resting[:, 1:], 2, -1))
        stakes, odds = linear_stakes(baseline, resting, errors)
        rest, unmoved = scheme.with_splines(scheme.resting[None]), tf.zeros([len(rates), 1, 1], tf.float64)
        exposed = Exposed(stakes, odds, [], [unmoved] * odds.rates.shape[-1])
        flows = exposed_flow(scheme.axes, scheme.grid, rest, rest, unmoved, exposed).flow.numpy()[..., 0]
        agents = baseline.compiled.agents(
            scheme.grid, *(np.tile(each, (len(rates), 1)) for each in (baseline.centre, baseline.prices))
        )
        moves = scheme.solved(0 * flows, agents, flows, rates[:, None], FIRST_STEPS)
        return moves[np.isfinite(moves).all(-1)]

    @np.errstate(all="ignore")
    def improved(self, moves: np.ndarray, drifts: np.ndarray, exogenous: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """Return moves after an implicit step on the whole grid, given their expected drifts.

        On a large grid only some of them take it.
        """
        scheme, rate = self.scheme, PACE * self.scheme.baseline.speed
        some = slice(None, None, len(moves) // self.affordable(len(moves)))
        agents = scheme.compiled.agents(scheme.grid, exogenous[some], prices[some])
        steps = scheme.solved(moves[some], agents, (drifts + rate * moves)[some], rate, LATER_STEPS) - moves[some]
        sizes = np.linalg.norm(self.norm(steps), axis=1, keepdims=True)
        improved, typical = moves.copy(), np.median(np.nan_to_num(sizes, nan=np.inf))
        improved[some] += steps * np.minimum(OUTLIER * typical / (sizes + 1e-300), 1)
        return improved

    def affordable(self, wanted: int) -> int:
        """Return at how many of so many aggregate states the agent's problem is solved."""
        return min(max(MOST_NODES // self.scheme.grid.size, FEWEST_STATES), wanted)

    def spectrum(self) -> np.ndarray:
        """Return the typical size of each principal component of the first moves."""
        return np.linalg.svd(self.norm(self.moves), compute_uv=False) / len(self.moves) ** 0.5

    def _without_level(self, moves: np.ndarray) -> np.ndarray:
        """Return moves without the part that no unknown shows."""
        names, table = self.scheme.compiled.structure.unknowns, moves.reshape(len(moves), *self.scheme.grid.shape)
        if VALUE in names:
            return moves
        # It is taken where the value is flattest, as any other level might drown the slopes there.
        level = table
        for d in names:
            flattest = np.argmin(self.scheme.grid.marginal(np.abs(self.scheme.plan.slope[0, :, d]), d))
            level = level.take([flattest], 1 + d)
        return (table - level).reshape(moves.shape)

    def components(self, moves: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return so many orthonormal modes [mode, node] that hold some moves best, and the typical size of each."""
        moves = self._without_level(moves)
        left, sizes, _ = np.linalg.svd(self.norm(moves), full_matrices=False)
        return (left[:, :count] / sizes[:count]).T @ moves, sizes[:count] / len(moves) ** 0.5

    def coefficients(self, modes: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Return those [move, mode] of the nearest combinations of the modes."""
        return self.norm(moves) @ self.norm(modes).T

    def begin(self, trial: ModalFunction) -> None:
        """Give a function its first modes, and the linear solution in them."""
        scheme, baseline = self.scheme, self.scheme.baseline
        modes, sizes = self.components(self.moves, trial.modes.sizes.shape[0])
        changes = np.array([baseline.grid.sample(each, scheme.grid) for each in self.linear.unknowns])
        changes /= np.where(trial.signs, 1, trial.scales)
        shapes = scheme.unknowns(scheme.tables(modes))
        shapes /= np.where(trial.signs, scheme.unknowns(scheme.resting), trial.scales)
        weights = np.sqrt(self.norm.shares)[:, None]
        design, wanted = ((weights * each).reshape(len(each), -1).T for each in (shapes, changes))
        self._assign(trial, modes, sizes, np.linalg.lstsq(design, wanted, rcond=1e-3)[0].T)

    def renew(self, trial: ModalFunction, moves: np.ndarray) -> None:
        """Change to the modes that hold some moves best. The function stays as it is, as far as they hold it."""
        present, units = trial.modes.values.numpy(), trial.modes.sizes.numpy()
        kept = KEPT * units[0] * len(moves) ** 0.5 * present
        modes, sizes = self.components(np.vstack([moves, self.lasting, kept]), len(present))
        self._assign(trial, modes, sizes, trial.modes.linear.numpy() @ self.coefficients(modes, present))
        self._redirect(trial, units[:, None] * present)

    def inherit(self, trial: ModalFunction, other: ModalFunction) -> None:
        """Make a copy of another function's network move the value as it did there, as far as the modes allow."""
        moves = fitted(other.axes, other.modes.sizes.numpy()[:, None] * other.modes.values.numpy())
        places = tf.constant(trial.grid.x[None, :: trial.grid.states])
        self._redirect(trial, interpolated(other.axes, tf.constant(moves), places).numpy().reshape(len(moves), -1))

    def _redirect(self, trial: ModalFunction, moves: np.ndarray) -> None:
        """Turn the last layer, whose outputs stood for some moves [output, node], to the present modes."""
        turn = self.coefficients(trial.modes.values.numpy(), moves) / trial.modes.sizes.numpy()
        for weight in trial.network.head.weights:
            weight.assign(weight.numpy() @ turn)

    def _assign(self, trial: ModalFunction, modes: np.ndarray, sizes: np.ndarray, linear: np.ndarray) -> None:
        trial.modes.values.assign(modes)
        trial.modes.splines.assign(self.scheme.splines(self.scheme.tables(modes)))
        trial.modes.sizes.assign(np.maximum(sizes, LEAST_SIZE * sizes[0]))
        trial.modes.linear.assign(linear)
