"""A polynomial that stands in for the network in long simulations, wherever it is as good."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfgsolve.approximations.linear import LinearCode
from mfgsolve.equations.records import AggregateState
from mfgsolve.grids.generator import Dynamics

#: The most terms, the highest degree, and the states that are fitted for each term.
MOST_TERMS, HIGHEST_DEGREE, DRAWS = 220, 4, 4
#: The largest relative error, on average over agents. A network's own is about ten times as large.
TOLERANCE = 2e-5
#: What a step of a simulation does not read, and what must not fall below zero.
UNUSED, POSITIVE = ("payoff", "discount", "prices"), ("variance", "rates", "jump_rates", "births")


class Flows(NamedTuple):
    """What happens at aggregate states: the prices, what agents do, and the stocks' drifts and volatilities."""

    prices: np.ndarray
    dynamics: Dynamics
    drift: np.ndarray
    volatility: np.ndarray


FlowsAt = Callable[[AggregateState], Flows]


def _parts(flows: Flows) -> dict[str, np.ndarray]:
    return {**flows.dynamics._asdict(), "prices": flows.prices, "stocks": flows.drift, "noise": flows.volatility}


def _factored(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two thin matrices with that product, to well within the tolerance. Neighbouring nodes move alike."""
    left, sizes, right = np.linalg.svd(np.nan_to_num(weights), full_matrices=False)
    kept = sizes > 1e-3 * TOLERANCE * sizes[0]
    return left[:, kept] * sizes[kept], right[kept]


class Emulator:
    """Gives the flows as a polynomial in the exogenous vector and the code, fitted over the trained range.

    That costs two matrix products, where the network runs at every node. It serves no economy whose flows have a
    kink in the aggregate state, which `agrees` finds out. Its prices and payoffs mean nothing.
    """

    def __init__(self, representation: LinearCode, exact: FlowsAt) -> None:
        self.representation, self.exact, baseline = representation, exact, representation.baseline
        count = len(baseline.low) + representation.size
        self.degree = max(k for k in range(HIGHEST_DEGREE + 1) if math.comb(count + k, k) <= MOST_TERMS)
        #: The factors of each term, among the inputs and a constant.
        self.factors = np.array(list(itertools.combinations_with_replacement(range(count + 1), self.degree)), int).T
        self.table = representation.transfer @ representation.table
        self.origin = baseline.mass @ self.table
        draws = AggregateState(*baseline.draw(np.random.default_rng(0), DRAWS * self.factors.shape[1]))
        inverse, self.fixed, self.weights = np.linalg.pinv(self.terms(draws), rcond=1e-9), {}, {}
        for name, part in _parts(exact(draws)).items():
            self.fixed[name] = part[:1].copy()
            if name not in UNUSED and part.size and np.ptp(part, axis=0).max() != 0:
                self.weights[name] = _factored(inverse @ part.reshape(len(part), -1))

    def inputs(self, state: AggregateState) -> np.ndarray:
        """Return the exogenous vector and the code, each of about unit size."""
        baseline = self.representation.baseline
        standard = baseline.standardised(state.exogenous)
        return np.concatenate([standard, (state.population @ self.table - self.origin) / 2], 1)

    def terms(self, state: AggregateState) -> np.ndarray:
        """Return the polynomial's terms, [aggregate state, term]."""
        inputs = self.inputs(state)
        return np.vstack([np.ones(len(inputs)), inputs.T])[self.factors].prod(0).T

    def __call__(self, state: AggregateState) -> Flows:
        """Return the flows, in arrays that hold the aggregate states side by side, as `Sweep` reads them."""
        terms, count = self.terms(state), len(state.exogenous)
        parts = {name: np.broadcast_to(part, (count, *part.shape[1:])) for name, part in self.fixed.items()}
        for name, (left, right) in self.weights.items():
            values = (right.T @ (left.T @ terms.T)).T.reshape(parts[name].shape)
            parts[name] = np.maximum(values, 0) if name in POSITIVE else values
        prices, drift, volatility = (parts.pop(name) for name in ("prices", "stocks", "noise"))
        return Flows(prices, Dynamics(**parts), drift, volatility)

    def farthest(self, state: AggregateState) -> AggregateState:
        """Return the one of some states that is hardest for a polynomial."""
        row = int(np.argmax(np.sum(self.inputs(state) ** 2, 1)))
        return AggregateState(*(part[row : row + 1].copy() for part in state))

    def agrees(self, state: AggregateState) -> bool:
        """Whether it is within the tolerance of the network in all of some states."""
        ours, theirs = _parts(self(state)), _parts(self.exact(state))
        for name in set(ours) - set(UNUSED):
            error, size = np.abs(ours[name] - theirs[name]), np.abs(theirs[name])
            if name in Dynamics._fields:
                error, size = (np.einsum("bn,bn...->b...", state.population, part) for part in (error, size))
            if not (error <= TOLERANCE * size.max(0)).all():
                return False
        return True
