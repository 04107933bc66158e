"""The linear solution at any values of some parameters, reusing whatever those leave unchanged."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfgsolve.classical.compiled_economy import CompiledEconomy
from mfgsolve.classical.dynamics.determinacy import require_unique
from mfgsolve.classical.dynamics.linear_model import (
    AgentsBlock,
    Aggregates,
    Coordinates,
    Formulas,
    Kernels,
    LinearModel,
    NoEquilibriumError,
)
from mfgsolve.classical.dynamics.linear_response import LARGEST_ERROR, RESOLUTION
from mfgsolve.classical.dynamics.stop_slopes import counting_stops
from mfgsolve.classical.economy_checks import check_primitives
from mfgsolve.classical.exposure_checks import refuse_exposure
from mfgsolve.classical.stationary.extrapolation import Extrapolation
from mfgsolve.classical.stationary.market_clearing import GridEquilibrium
from mfgsolve.classical.stationary.solver import AT_THE_END, StationarySolver
from mfgsolve.economies.base import Economy
from mfgsolve.equations.declarations import Declarations
from mfgsolve.estimation.linear.floors import Floors
from mfgsolve.support import validation as check
from mfgsolve.support.errors import ConvergenceError
from mfgsolve.verification.fingerprint import differing, fingerprint

#: The agents' blocks that are kept.
KEPT = 4
#: With one continuous state the grids are doubled, at most so often, while kernels are off by more than this share.
REFINEMENTS, WANTED_ERROR = 2, 4e-3
#: A parameter is tried at these shares above or below its value, or at so much from zero.
PROBES = (0.1, -0.1, 0.01, -0.01)
#: A grid is chosen anew once the spread of agents has changed by this factor.
FARTHEST = 2.0

Values = Mapping[str, float]


def _parts(name: str) -> tuple[str, tuple[int, ...]]:
    """Split "labor[0]" into the field and the place in it."""
    return name.partition("[")[0], tuple(map(int, re.findall(r"-?\d+", name.partition("[")[2])))


def value_of(economy: Economy, name: str) -> float:
    """Return a parameter that is one number, or an entry of one, written as "labor[0]"."""
    field, place = _parts(name)
    value = check.choose("parameter", field, {f.name: getattr(economy, f.name) for f in dataclasses.fields(economy)})
    with contextlib.suppress(IndexError, TypeError):
        value = functools.reduce(lambda part, i: part[i], place, value)
    fix = f"only a number can be estimated; name one entry of a list, as in '{field}[0]'"
    check.require(type(value) in (int, float), name, value, fix)
    return float(value)


def with_values(economy: Economy, values: Values) -> Economy:
    """Return the economy with other values of such parameters."""
    changes: dict[str, Any] = {}
    for name, value in values.items():
        field, place = _parts(name)
        table = np.array(changes.get(field, getattr(economy, field)), float)
        table[place] = value
        changes[field] = table.tolist()
    return dataclasses.replace(economy, **changes) if changes else economy


def _other_value(economy: Economy, name: str) -> float | None:
    """Return another value that the economy accepts, and that leaves its states and their shares where they are."""
    value, ours = value_of(economy, name), Declarations(economy)
    for probe in PROBES if name.isidentifier() else ():
        with contextlib.suppress(ValueError):
            theirs = Declarations(with_values(economy, {name: (other := value + probe * (abs(value) or 1))}))
            same = (ours.states, ours.labels, ours.stocks) == (theirs.states, theirs.labels, theirs.stocks)
            if "discrete_shares" in ours.methods:
                same &= np.array_equal(economy.discrete_shares(), theirs.economy.discrete_shares())  # type: ignore[arg-type]
            return other if same and np.allclose(ours.centre, theirs.centre, rtol=0, atol=1e-14) else None
    return None


def _followed(economy: Economy, others: Values) -> bool:
    """Whether the equations with these parameters as inputs are those of an economy that is made with their values."""
    varied = copy.copy(economy)
    vars(varied).update(others)
    try:
        return not differing(
            fingerprint(CompiledEconomy(with_values(economy, others))), CompiledEconomy(varied, list(others))
        )
    except ValueError:
        return False


def _gap(kernels: Kernels, other: Kernels, periods: dict[int, float]) -> float:
    """Return the largest gap in the responses of some outputs, by place, relative to their size.

    Each is a mean over its period.
    """
    basis = min(kernels.basis, other.basis, key=lambda each: each.size)
    own, gaps = kernels.outputs[:, : basis.size], []
    for place, period in periods.items():
        if size := basis.norm(own[..., place], period):
            gaps.append(basis.norm(own[..., place] - other.outputs[:, : basis.size, place], period) / size)
    return float(np.max(gaps, initial=0))


def _fits(moved: GridEquilibrium, first: GridEquilibrium) -> bool:
    """Whether a grid that was chosen for the first equilibrium suits another: its agents are about as spread out."""
    spreads = [each.mass @ np.abs(each.grid.x - each.mass @ each.grid.x) + 1e-300 for each in (moved, first)]
    ends = [
        each.mass @ (np.isinf(each.grid.above) & ~np.reshape(each.grid.reflecting, (-1, 2))[:, 1])
        for each in (moved, first)
    ]
    return bool(
        (np.abs(np.log(spreads[0] / spreads[1])) < np.log(FARTHEST)).all()
        and (ends[0] < 2 * ends[1] + AT_THE_END).all()
    )


class LinearFamily:
    """Each parameter is of one of three kinds, which probing tells apart.

    A *light* one moves neither the stationary equilibrium nor the agent's problem, and needs only the aggregate block.
    Any other *input* of the compiled economy needs a new agents' block too. The rest need a new compiled economy.
    Both are *deep*.

    Stops come in bursts, so a result that counts them has a variance only as a mean over a period. It is `hidden`
    unless `averaged` has that period.
    """

    def __init__(
        self, economy: Economy, names: list[str], resolution: float = 1.0, averaged: Values | None = None
    ) -> None:
        self.economy, self.values = economy, {name: value_of(economy, name) for name in names}
        others = {name: other for name in names if (other := _other_value(economy, name)) is not None}
        if others and not _followed(economy, others):
            others = {name: other for name, other in others.items() if _followed(economy, {name: other})}
        self.others, compiled = others, check_primitives(economy, list(others))
        refuse_exposure(compiled, "the linear model of data")
        self.formulas, self.solver = Formulas(compiled), StationarySolver(compiled, compiled.primitives.centre)
        self.resolution = resolution * RESOLUTION[len(compiled.structure.controlled) > 1]
        self.rest = self.solver.verified(self.resolution)
        self.light = [name for name in others if self._leaves_alone([name])]
        if not self._leaves_alone(self.light):
            self.light = []
        self.deep = [name for name in self.values if name not in self.light]
        self._blocks, self._floors = functools.lru_cache(KEPT)(self.block), functools.lru_cache(KEPT)(Floors)
        self.base = LinearModel(self.formulas, self.rest, self._probes())
        require_unique(self.base.agents[0].linear, self.base.speed)
        self.flows = counting_stops(compiled, self.rest.nested[0])
        self.averaged = {name: period for name, period in (averaged or {}).items() if name in self.flows}
        self.hidden = self.flows - set(self.averaged)
        self._refine()

    def _exogenous(self, values: Values) -> np.ndarray:
        moving = len(self.solver.compiled.primitives.moving)
        return np.append(self.rest.exogenous[:moving], [(self.values | dict(values))[name] for name in self.others])

    def _probes(self) -> list[np.ndarray]:
        moved = [{name: self.others[name]} for name in self.light] + [{name: self.others[name] for name in self.light}]
        return [self._exogenous(each) for each in moved[: len(moved) - (len(moved) <= 2)]]

    def _leaves_alone(self, names: list[str]) -> bool:
        """Whether some parameters leave markets cleared, and agents as they are at rest and at other prices."""
        compiled, at = self.solver.compiled, self.rest.nested[0]
        primitives, moving = compiled.primitives, len(compiled.primitives.moving)
        moved = np.append(at.exogenous[:moving], self._exogenous({name: self.others[name] for name in names})[moving:])
        both, assumed = np.array([at.exogenous, moved]), np.tile(at.assumed, (2, 1))
        gaps = compiled.gaps(at.grid, both, assumed, np.tile(at.mass, (2, 1)), np.tile(at.dynamics.control, (2, 1, 1)))
        before, after = compiled.prices(both, assumed)
        cleared = (np.abs(gaps[1] - gaps[0]) <= 1e-6 * at.gap_scale).all()
        if not (cleared and np.allclose(before, after, 1e-6, 1e-6 * primitives.rho)):
            return False
        both[:, :moving] += 0.1 * np.ptp(primitives.bounds(), axis=0)
        agents = compiled.agents(at.grid, both, np.tile(1.01 * at.prices + 0.01 * primitives.rho, (2, 1)))
        agents = compiled.valued(agents, at.plan.value)
        control = compiled.respond(agents, at.plan.slope, at.grid.differences(at.plan.value)[2])[0]
        dynamics = compiled.dynamics(agents, control, at.grid.by_state(at.plan.value))
        offers = compiled.offers(agents, agents.x[:, ::-1]) if primitives.stops else []
        parts = itertools.chain(dynamics, *offers)
        return all(np.allclose(part[0], part[-1], 1e-12, 0, equal_nan=True) for part in parts)

    def _refine(self) -> None:
        """Double the grids until two extrapolations agree."""
        one, error = len(self.rest.grid.axes) == 1, 0.0
        for left in reversed(range(1 + REFINEMENTS * one)):
            if self.rest.coarser is None or len(self.solver.compiled.structure.controlled) > 1:
                return
            models = self.base, LinearModel(self.formulas, self.rest.coarser, like=Coordinates(self.base.rates))
            fine, coarse = (each.kernels(self._aggregates(each, {}, self.economy), jumps=True) for each in models)
            places = {name: place for name, place in self.base.places.items() if name not in self.hidden}
            error = _gap(fine, coarse, {place: self.averaged.get(name, 0.0) for name, place in places.items()})
            if error < WANTED_ERROR or not left:
                break
            self.resolution *= 2
            self.rest = self.solver.verified(self.resolution)
            self.base = LinearModel(self.formulas, self.rest, self._probes())
        if not error < LARGEST_ERROR:
            fix = "Bring the states' ranges closer to where agents are."
            if self.averaged:
                fix = f"Leave out {list(self.averaged)}, which count stops and may hardly move, or take longer periods."
            raise ConvergenceError(f"The linear solution did not converge: its estimated error is {error:.1%}. {fix}")

    def block(self, *deep: tuple[str, float], like: Coordinates | None = None) -> LinearModel:
        """Return the agents' block at other values. It starts from the first, so no result depends on the past."""
        values, solver, formulas = dict(deep), self.solver, self.formulas
        if any(value != self.values[name] for name, value in deep if name not in self.others):
            compiled = CompiledEconomy(with_values(self.economy, values), list(self.others))
            solver, formulas = StationarySolver(compiled, compiled.primitives.centre), Formulas(compiled)
            return LinearModel(formulas, solver.verified(self.resolution), self._probes_at(values), like)
        exogenous = self._exogenous(values)
        # A grid is finest around the thresholds that it was made for.
        nested = [None if each.grid.edges else solver.near(each.grid, exogenous, each) for each in self.rest.nested]
        found = [each for each in nested if each is not None and _fits(each, self.rest.nested[0])]
        rest = (
            Extrapolation(solver.compiled, found)
            if len(found) == len(nested)
            else StationarySolver(solver.compiled, exogenous).verified(self.resolution)
        )
        return LinearModel(formulas, rest, self._probes_at(values), like)

    def _probes_at(self, values: Values) -> list[np.ndarray]:
        base = self._exogenous({})
        return [np.where(each == base, self._exogenous(values), each) for each in self._probes()]

    def aggregates(self, model: LinearModel, values: Values, economy: Economy) -> Aggregates | None:
        """Return the aggregate block, or None if some light values move the model's state of rest after all."""
        return model.aggregates(self._exogenous(values), self._shocks(economy))

    def _aggregates(self, model: LinearModel, values: Values, economy: Economy) -> Aggregates:
        block = self.aggregates(model, values, economy)
        assert block is not None
        return block

    def _shocks(self, economy: Economy) -> list:
        primitives = self.solver.compiled.primitives
        return Declarations(economy).shocks if primitives.regimes() else primitives.shocks

    def switches(self, names: tuple[str, ...], values: Values, model: LinearModel) -> tuple[np.ndarray, np.ndarray]:
        """Return the differences that decide the kinks behind some results: at rest, and their derivatives."""
        return model.linearised(self._floors(model.compiled, names).evaluate, self._exogenous(values))

    def solve(self, values: Values, jumps: bool = False) -> tuple[LinearModel, Kernels]:
        """Return the agents' block and the kernels at some values. It raises where there is no unique equilibrium."""
        values, economy = self.values | dict(values), with_values(self.economy, values)
        deep = [(name, values[name]) for name in self.deep]
        model = self.base if all(value == self.values[name] for name, value in deep) else self._blocks(*deep)
        if (block := self.aggregates(model, values, economy)) is None:
            # Some parameter is not light after all, at these values of the others.
            model = self._blocks(*values.items())
            block = self._aggregates(model, values, economy)
        return self.solved(model, block, values, jumps)

    def solved(
        self,
        model: LinearModel,
        block: Aggregates,
        values: Values,
        jumps: bool = False,
        agents: AgentsBlock | None = None,
    ) -> tuple[LinearModel, Kernels]:
        """Return the same, given the blocks."""
        if not all(np.isfinite(part).all() for part in block[:4]):
            raise NoEquilibriumError(f"{type(self.economy).__name__} is not finite at {dict(values)}.")
        model.require_unique(block, agents)
        return model, model.kernels(block, jumps, agents)
