"""What `solve` returns."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from mfgsolve.analysis.cost_of_risk import cost_of_risk
from mfgsolve.analysis.readings import Readings
from mfgsolve.analysis.solved_agents import SteadyAgents
from mfgsolve.classical.stationary.calibration import Moments, hit_targets
from mfgsolve.economies.base import Economy
from mfgsolve.equations.records import AggregateState
from mfgsolve.equations.transcripts import OpaqueError
from mfgsolve.grids.equilibrium import Equilibrium
from mfgsolve.grids.welfare import Welfare
from mfgsolve.networks.wrapped import Wrapped
from mfgsolve.saving import archive
from mfgsolve.saving.earlier.translation import UNCHECKED
from mfgsolve.saving.policy_model import CHANGED, PolicyModel, digest_of
from mfgsolve.support import validation as check
from mfgsolve.support.doubts import doubt, is_checking
from mfgsolve.support.errors import ConvergenceError, EconomyError, EquationsChangedWarning, FileFormatError, warn_user
from mfgsolve.support.files import FilePath
from mfgsolve.support.runtime import solver_settings
from mfgsolve.verification.accuracy import assess
from mfgsolve.verification.advice import Trained, advised, summary
from mfgsolve.verification.checks import Check
from mfgsolve.verification.fingerprint import differing, fingerprint
from mfgsolve.verification.report import Accuracy
from mfgsolve.verification.yardstick import Yardstick

#: The largest change at rest with which a state still counts as a steady state.
AT_REST = 1e-3


class Solution(Readings):
    """A global solution of an economy.

    Attributes
    ----------
    economy, approximation
        What was solved, and how the distribution was held.
    parameters
        The range of each parameter that is an input of the network.
    model
        The policy as a Keras model.

    Examples
    --------
    >>> solution.economy.gamma
    2.1
    """

    def __init__(self, model: PolicyModel) -> None:
        super().__init__(model.equilibrium, model.record.rest)
        self.model, self.parameters = model, dict(model.record.ranges)
        self.economy = dataclasses.replace(model.equilibrium.primitives.economy, **model.record.values)
        self.approximation = model.equilibrium.approximation

    def __repr__(self) -> str:
        return f"Solution({type(self.economy).__name__}, {self.approximation!r}, passed={self.accuracy.passed})"

    def __reduce__(self) -> tuple[Callable[[bytes, Economy], Solution], tuple[bytes, Economy]]:
        return _unpickled, (archive.to_bytes(self.model), self._equilibrium.primitives.economy)

    @property
    def accuracy(self) -> Accuracy:
        """The checks."""
        self._watch_equations()
        return self.model.accuracy

    def _watch_equations(self) -> None:
        """Fail the verdict if a method that could not be recorded no longer gives what it gave."""
        record, compiled = self.model.record, self._equilibrium.baseline.compiled
        recorded = (each for known in compiled.primitives.transcripts.values() for each in known.values())
        watched = any(isinstance(each, OpaqueError) for each in recorded) and not self._has_changed()
        if watched and (changed := differing(record.equations, compiled)):
            advice = f"Restore what {' and '.join(changed)} read, or solve again."
            record.accuracy = record.accuracy.with_check(
                Check(CHANGED, "Equations changed since solving", 1, 0, advice)
            )

    def _has_changed(self) -> bool:
        return any(each.name == CHANGED for each in self.model.record.accuracy.checks)

    def _require_same_equations(self) -> None:
        self._watch_equations()
        if self._has_changed():
            problem = f"{type(self.economy).__name__}'s equations are no longer those that this solution solves."
            doubt(EconomyError(f"{problem} Restore them, or solve again."), EquationsChangedWarning)

    @solver_settings
    def check(self) -> Accuracy:
        """Run today's checks on the network as it is now, and return the verdict, which becomes its `accuracy`.

        Use it after changing the weights or the economy's class. It takes up to a minute, and leaves any file as it is.

        Returns
        -------
        Accuracy
            The new verdict. A failure raises no error.

        Examples
        --------
        >>> solution.check().passed
        True
        """
        equilibrium, record = self._equilibrium, self.model.record
        equilibrium.adopt(equilibrium.weights())
        if record.digest != digest_of(equilibrium):
            self._rest = record.rest = equilibrium.rests(equilibrium.baseline.calibrated(record.values))[0].state
            self._values.clear()
        accuracy = assess(equilibrium, Yardstick.around(equilibrium.baseline))
        record.accuracy = advised(accuracy, Trained(equilibrium, record.history["loss"], None))
        record.digest, record.equations = digest_of(equilibrium), fingerprint(equilibrium.baseline.compiled)
        return record.accuracy

    @property
    def history(self) -> pd.DataFrame:
        """The loss at each step of training, the seconds since it began, and whether it still fitted the guess."""
        return pd.DataFrame(self.model.record.history).rename_axis("step")

    @solver_settings
    def _policy(self, x: np.ndarray, state: np.ndarray, exogenous: np.ndarray, mass: np.ndarray) -> np.ndarray:
        return self._equilibrium.policy(x, state, exogenous, mass)

    @solver_settings
    def _steady_state(self, rest: AggregateState) -> Equilibrium:
        self._require_same_equations()
        equilibrium, (exogenous, mass) = self._equilibrium, rest
        results = equilibrium.simulator.results(AggregateState(exogenous[None], mass[None]))
        policy, value = (
            functools.partial(read, exogenous=exogenous, mass=mass) for read in (self._policy, self._value)
        )
        return Equilibrium(
            equilibrium.primitives,
            exogenous,
            {name: each[0] for name, each in results.items()},
            equilibrium.grid,
            mass,
            policy,
            value,
            SteadyAgents(self._agents, rest),
        )

    def steady_state(self) -> Equilibrium:
        """Return the stochastic steady state: where the economy settles when agents fear shocks but none arrive.

        If there are several, it is the one that the economy reaches from its stationary equilibrium.

        Returns
        -------
        Equilibrium
            Results by name, the distribution, and the policy at rest.

        Examples
        --------
        >>> print(f"{solution.steady_state()['K']:.2f}")
        5.05
        """
        return self._steady_state(self._rest)

    @solver_settings
    def steady_states(self) -> list[Equilibrium]:
        """Return every stable stochastic steady state in the trained range, with the first stock rising.

        Returns
        -------
        list of Equilibrium
            One, unless a stock can rest at several levels.

        Examples
        --------
        >>> len(solution.steady_states())
        1
        """
        centre = self._equilibrium.baseline.calibrated(self.model.record.values)
        rests = self._equilibrium.rests(centre) if self._equilibrium.primitives.stocks else [(self._rest, 0.0)]
        return [
            self._steady_state(state)
            for state, change in sorted(rests, key=lambda each: each[0].exogenous.tolist())
            if change < AT_REST
        ]

    @solver_settings
    def welfare(self, *, paths: int = 256, seed: int = 0) -> Welfare:
        """Return what agents gain from aggregate risk. A loss is its welfare cost.

        Both economies start from the stationary equilibrium, and one of them then has shocks. The mean over `paths`
        has a "standard_error", and the network's own errors in prices add a "network_error".

        Returns
        -------
        Welfare
            The gain in value and in consumption equivalents, in the mean and by group.

        Examples
        --------
        >>> abs(solution.welfare(paths=8)["consumption_equivalent"]) < 1e-3
        True
        """
        self._require_same_equations()
        exogenous = self._equilibrium.baseline.calibrated(self.model.record.values)
        errors = {each.result: each.at_rest for each in self.accuracy.estimates}
        counts = check.count("paths", paths, 4), check.count("seed", seed, 0)
        return cost_of_risk(self._equilibrium, exogenous, errors, *counts)

    @solver_settings
    def at(self, **values: float) -> Solution:
        """Return the solution at other values of the parameters that `solve(..., parameters=...)` trained over.

        Returns
        -------
        Solution
            The same networks, read at those values.

        Examples
        --------
        >>> family = mfg.solve(mfg.KrusellSmith(), parameters={"gamma": (1.5, 3.0)})
        >>> capital = family.at(gamma=2.5).steady_state()["K"]
        """
        for name, value in values.items():
            check.require(
                self.parameters,
                name,
                value,
                f"train over it first, with solve(economy, parameters={{{name!r}: (low, high)}})",
            )
            low, high = check.choose("parameter", name, self.parameters)
            check.require(
                low <= check.number(name, value) <= high,
                name,
                value,
                f"stay within the trained range [{low:g}, {high:g}]",
            )
        values = {**self.model.record.values, **{name: float(value) for name, value in values.items()}}
        self._equilibrium.baseline.require_trained(values)
        rest, change = self._equilibrium.rests(self._equilibrium.baseline.calibrated(values))[0]
        if not change < AT_REST:
            raise ConvergenceError(
                f"The policy has no steady state at {values}. Train longer, or over narrower ranges.", self
            )
        return Solution(
            PolicyModel(self._equilibrium, dataclasses.replace(self.model.record, values=values, rest=rest))
        )

    def calibrate(self, targets: Mapping[str, float], *, moments: Moments = None) -> Solution:
        """Return the solution at the parameters whose steady state hits the targets. Read them from its `economy`.

        Parameters
        ----------
        targets
            Wanted values by name. A name is a result such as "K", a ratio such as "K/L", or a key of `moments`.
        moments
            Further functions of the steady state, such as `{"gini": lambda rest: rest.distribution.gini()}`.

        Returns
        -------
        Solution
            The same networks, read at the parameters that were found.

        Examples
        --------
        >>> family = mfg.solve(mfg.KrusellSmith(), parameters={"gamma": (1.5, 3.0)})
        >>> gamma = family.calibrate({"K": 5.5}).economy.gamma
        """
        check.require(
            self.parameters,
            "parameters",
            {},
            "train over some first, with solve(economy, parameters={name: (low, high)})",
        )
        return self.at(
            **hit_targets(lambda values: self.at(**values).steady_state(), self.parameters, targets, moments)
        )

    def save(self, path: FilePath) -> None:
        """Write a Keras archive, whose name must end in ".keras". A failed save leaves any earlier file whole.

        Examples
        --------
        >>> solution.save("results/baseline.keras")
        """
        if isinstance(self.model.network, Wrapped) and (problem := self.model.network.unreadable()):
            doubt(FileFormatError(problem))
        archive.write(self.model, path)


def _unpickled(contents: bytes, economy: Economy) -> Solution:
    return Solution(archive.from_bytes(contents, economy))


def opened_solution(model: PolicyModel) -> Solution:
    """Return the solution in a user's file. One whose checks are out of date is checked again."""
    solution = Solution(model)
    if solution._has_changed():
        return solution
    if UNCHECKED in solution.accuracy.checks and is_checking():
        # If the checks cannot run, the file still opens, and does not pass.
        with contextlib.suppress(ValueError, ConvergenceError):
            solution.check()
    if not solution.accuracy.passed:
        warn_user(f"This solution fails its checks: {summary(solution.accuracy)}. Solve again.", UserWarning)
    return solution


@solver_settings
def load(path: FilePath, *, economy: Economy | type[Economy] | None = None) -> Solution:
    """Open a saved solution, or that in a folder of results, without retraining.

    Parameters
    ----------
    economy
        The class of the economy, or an instance. It is needed only if the class has not been imported.

    Returns
    -------
    Solution
        As it was saved, with the verdict that it had then. A file in format 1 or 2 is checked again as it opens.

    Examples
    --------
    >>> solution.save("baseline.keras")
    >>> mfg.load("baseline.keras").economy == solution.economy
    True
    """
    return opened_solution(archive.read(path, economy))
