"""The equilibrium of an economy without agents, as users read it."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from mfgsolve.agentless.equations import Law
from mfgsolve.agentless.functions import Functions
from mfgsolve.economies.chains import ergodic_shares
from mfgsolve.equations.shocks import ShockProcess
from mfgsolve.support import validation as check
from mfgsolve.support.doubts import doubt
from mfgsolve.support.errors import ExtrapolationWarning, ParameterError
from mfgsolve.support.memory import pieces, require_memory
from mfgsolve.support.runtime import solver_settings
from mfgsolve.verification.report import Accuracy

#: A result may be off by this share of its size, which counts as at least the second share of the discount rate.
LIMIT, LEAST_SIZE = 1e-3, 1e-3
#: In one step of a simulation, a typical stock moves by this share of its range, or a jump has this chance.
LONGEST_STEP = 0.04
#: Among many random dates some are bound to be far out, so this share of them may miss that.
RARE = 5e-4
#: Stocks come to rest within so many of the agents' horizons.
HORIZONS = 1e3


class Paths:
    """Moves exogenous vectors [path, entry] by the law of some functions. Stocks stay within their ranges."""

    def __init__(self, functions: Functions) -> None:
        self.functions, self.equations = functions, functions.equations
        self.shocks, self.bounds = ShockProcess(self.equations), self.equations.bounds()
        self.levels = [axis.place for axis in functions.lattice.axes]
        (law, found), stocks = functions.evaluated(functions.lattice.nodes), self.equations.stock_slice
        spans = np.ptp(self.bounds, axis=0)[stocks]
        moving = (
            np.abs(law.drift[:, stocks]) / spans + np.sum(law.loadings[..., stocks] ** 2, 1) / spans**2 / LONGEST_STEP
        )
        rates = [np.median(moving, 0).max(initial=0), np.median(found.rates.sum(-1)), self.equations.rho]
        self.longest = min(LONGEST_STEP / max(rates), 5 * LONGEST_STEP / self.shocks.fastest)

    def rest(self) -> np.ndarray:
        """Return where the stocks drift to while no shock arrives. Regimes are at their likeliest values."""
        equations, stocks, exogenous = self.equations, self.equations.stock_slice, self.equations.centre.copy()
        for i, (values, chain) in self.shocks.chains.items():
            exogenous[i] = values[ergodic_shares(chain).argmax()] if i in self.levels else exogenous[i]
        columns = [len(equations.solved) + equations.parts.index((stock.name, None)) for stock in equations.stocks]

        def drift(_: float, levels: np.ndarray) -> np.ndarray:
            low, high = self.bounds[:, stocks]
            exogenous[stocks] = np.clip(levels, low, high)
            return self.functions.at(exogenous[None])[0, columns] + equations.rho * (exogenous[stocks] - levels)

        if columns:
            span = (0, HORIZONS / equations.rho)
            drift(0, solve_ivp(drift, span, exogenous[stocks].copy(), "LSODA", rtol=1e-8, atol=1e-10).y[:, -1])
        return exogenous

    def _step(self, exogenous: np.ndarray, dt: float, rng: np.random.Generator) -> np.ndarray:
        (law, found), noises, stocks = (
            self.functions.evaluated(exogenous),
            self.equations.risks.noises,
            self.equations.stock_slice,
        )
        normal = rng.standard_normal(exogenous.shape)
        moved = self.shocks.step(exogenous, dt, normal)
        jumping = list(self.shocks.chains)
        moved[:, jumping] = exogenous[:, jumping]
        moved[:, stocks] += (dt * law.drift + dt**0.5 * np.einsum("pk,pke->pe", normal[:, noises], law.loadings))[
            :, stocks
        ]
        moved += self._leap(law, found.rates * dt, rng)
        moved[:, stocks] = np.clip(moved[:, stocks], *self.bounds[:, stocks])
        return np.where(np.isin(np.arange(moved.shape[1]), self.levels), moved, exogenous)

    @staticmethod
    def _leap(law: Law, chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the leap of at most one arrival on each path."""
        passed = np.cumsum(np.maximum(chances, 0), -1) > rng.random((len(chances), 1))
        return np.einsum("pj,pje->pe", np.diff(1.0 * passed, prepend=0), law.leaps)

    def run(self, start: np.ndarray, dates: int, dt: float, seed: int) -> np.ndarray:
        """Return exogenous vectors [date, path, entry]."""
        rng, parts, found = np.random.default_rng(seed), int(np.ceil(dt / self.longest - 1e-9)), [start]
        for _ in range(dates):
            exogenous = found[-1]
            for _ in range(parts):
                exogenous = self._step(exogenous, dt / parts, rng)
            found.append(exogenous)
        return np.array(found)


def results_of(functions: Functions, exogenous: np.ndarray) -> pd.DataFrame:
    """Return the results, with a row for each exogenous vector."""
    with np.errstate(all="ignore"):
        parts = [pd.DataFrame(functions.evaluated(exogenous[some])[1].results) for some in pieces(len(exogenous))]
    return pd.concat(parts, ignore_index=True)


def relative_gaps(ours: pd.DataFrame, other: pd.DataFrame, typical: pd.Series) -> pd.DataFrame:
    """Return the gaps between two tables of results, over their sizes or the typical ones. NaN counts as infinite."""
    return ((ours - other).abs() / ours.abs().clip(lower=typical, axis=1)).fillna(np.inf)


class AggregateEquilibrium:
    """The results of an economy without agents, as functions of its shocks and stocks.

    Attributes
    ----------
    economy, accuracy
        What was solved, and its checks.

    Examples
    --------
    >>> class Tree(mfg.Economy):
    ...     rho = 0.04
    ...     def shocks(self): return [mfg.Shock("y", 0.2, 0.05)]
    ...     def variables(self): return [mfg.Price("price", guess=20.0)]
    ...     def conditions(self, z, q, population):
    ...         return {"price": tf.exp(z.y) + z.drift("price") - self.rho * z.price}
    >>> mfg.aggregate_equilibrium(Tree()).at(y=[0.0, 0.1])["price"].round(2).tolist()
    [25.07, 25.5]
    """

    def __init__(self, functions: Functions, others: list[Functions], typical: pd.Series, accuracy: Accuracy) -> None:
        self.economy, self.accuracy = functions.equations.economy, accuracy
        self._functions, self._others, self._typical, self._paths = functions, others, typical, Paths(functions)
        self._places = {functions.equations.moving[i]: i for i in self._paths.levels}

    def __repr__(self) -> str:
        return f"AggregateEquilibrium({type(self.economy).__name__}, passed={self.accuracy.passed})"

    def _points(self, levels: dict[str, ArrayLike]) -> np.ndarray:
        """Return exogenous vectors with some levels. The others are those at rest."""
        arrays = {
            check.choose("name", name, self._places): check.array(name, each).ravel() for name, each in levels.items()
        }
        lengths = {len(each) for each in arrays.values()} - {1}
        check.require(len(lengths) <= 1, "lengths", sorted(lengths), "give single levels, or lists of one length")
        exogenous = np.tile(self._paths.rest(), (max(lengths, default=1), 1))
        for name, (i, given) in zip(levels, arrays.items()):
            (low, high), chain = self._paths.bounds[:, i], self._paths.shocks.chains.get(i)
            inside = np.isin(given, chain[0]) if chain else (low <= given) & (given <= high)
            fix = (
                f"give one of {chain[0].tolist()}"
                if chain
                else f"stay within [{low:.4g}, {high:.4g}], or widen that range"
            )
            check.require(inside.all(), name, given[~inside][:1], fix)
            exogenous[:, i] = given
        return exogenous

    def _table(self, exogenous: np.ndarray, rare: float = 0.0) -> pd.DataFrame:
        """Return the levels and the results, unless those are in doubt at more than a share of the rows."""
        table = results_of(self._functions, exogenous)
        coarser, bent = (relative_gaps(table, results_of(each, exogenous), self._typical) for each in self._others)
        gaps = coarser + bent
        levels = pd.DataFrame({name: exogenous[:, i] for name, i in self._places.items()}, table.index)
        if np.mean(gaps.max(axis=1) > LIMIT) > rare:
            row = int(gaps.max(axis=1).idxmax())
            where = ", ".join(f"{name}={level:.4g}" for name, level in levels.loc[row].items())
            message = f"At {where}, {gaps.loc[row].idxmax()} may be off by {gaps.loc[row].max():.1%}."
            doubt(
                ParameterError(f"{message} Read it further from the ends of the ranges, or widen them."),
                ExtrapolationWarning,
            )
        return levels.join(table.drop(columns=list(levels), errors="ignore"))

    @solver_settings
    def at(self, **levels: ArrayLike) -> pd.DataFrame:
        """Return the results at levels of the shocks and stocks, by name. Those left out are at rest.

        Returns
        -------
        DataFrame
            A row for each level, with the levels and the results as its columns.
        """
        return self._table(self._points(levels))

    def steady_state(self) -> pd.Series:
        """Return the results where the economy settles while shocks are feared and none arrive.

        Returns
        -------
        Series
            The levels and the results by name. A regime is at its likeliest value.
        """
        return self.at().iloc[0].rename(None)

    @solver_settings
    def simulate(
        self, horizon: float, *, dt: float = 0.25, paths: int = 1, seed: int = 0, **start: float
    ) -> pd.DataFrame:
        """Return random paths, from rest or from a `start` of some shocks and stocks by name.

        Returns
        -------
        DataFrame
            The levels and the results, indexed by "t" and "path".
        """
        dates = int(np.ceil(check.positive("horizon", horizon) / check.positive("dt", dt) - 1e-9))
        paths, seed = check.count("paths", paths), check.count("seed", seed, 0)
        require_memory({f"horizon={horizon} with dt={dt} and paths={paths}": 100.0 * dates * paths}, "Use fewer.")
        first = self._points({name: check.number(name, level) for name, level in start.items()})
        states = self._paths.run(np.tile(first, (paths, 1)), dates, dt, seed)
        index = pd.MultiIndex.from_product([np.round(dt * np.arange(dates + 1), 12), range(paths)], names=["t", "path"])
        return self._table(states.reshape(len(index), -1), RARE).set_index(index)
