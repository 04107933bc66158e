"""Wrong answers, and the verdict on each. Most are a right network that is read as that of another economy."""

import collections
import dataclasses
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import mfgsolve as mfg
from mfgsolve.master_equation import hazards
from mfgsolve.master_equation.temporary_equilibrium import TemporaryEquilibrium
from tests import risky
from tests.conftest import attempt, opened, solved
from tests.new_keynesian import TwoEquations
from tests.references import DATA
from tests.stoppers import Retirement


def read_as(solution, economy):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        solution.save(path := Path(folder) / "right.keras")
        return mfg.load(path, economy=economy).check()


def with_changed(solution, **changes):
    return read_as(solution, dataclasses.replace(solution.economy, **changes))


def long_trap():
    """It passed the checks of an earlier release."""
    with warnings.catch_warnings(action="ignore"):
        return mfg.load(DATA / "wrong-long-traps.keras", economy=risky.Traps).accuracy


def wrong_response():
    solution = opened()
    head, code = solution.model.network.head.kernel, solution.model.equilibrium.representation.size
    head.assign_add(0.02 * np.eye(head.shape[0])[:, [head.shape[0] - code - 1]] * np.ones(head.shape[1]))
    return solution.check()


def too_patient():
    return with_changed(opened(), rho=0.06)


def wrong_slope():
    class Rising(mfg.KrusellSmith):
        def shape(self):
            return {"a": 1}

    return read_as(opened(), Rising())


def never_at_rest():
    solution = opened()
    head = solution.model.network.head.kernel
    head.assign(np.nan * head)
    return solution.check()


def flat_phillips_curve():
    hank = opened(2)
    return with_changed(hank, slope=2 * hank.economy.slope)


def shifted_variables():
    """Output is 0.12% too high everywhere, which the agents' equation barely notices."""
    hank = opened(2)
    variables = hank.model.equilibrium.temporary.variables
    bias = variables.network.head.bias
    bias.assign_add(np.eye(bias.shape[0])[0] * 0.0012 / variables.spreads[0])
    return hank.check()


def no_floor():
    return read_as(solved(TwoEquations(floor=-1.0)), TwoEquations())


def undertrained():
    return attempt(mfg.KrusellSmith(), training=mfg.Training(steps=12), network=mfg.MLP(form="corrected")).accuracy


def half_the_risk():
    def halved(self, *arguments):
        motion, drift, volatility = whole(self, *arguments)
        return motion, drift, 0.5**0.5 * volatility

    whole, graphs = (
        TemporaryEquilibrium.motion,
        mock.patch("mfgsolve.equations.compilation._GRAPHS", collections.OrderedDict()),
    )
    with graphs, mock.patch.object(TemporaryEquilibrium, "motion", halved):
        return attempt(risky.CASES["volatile_capital"], training=mfg.Training(steps=60)).accuracy


def stops_at_a_pole():
    solution = solved(Retirement())
    with (
        mock.patch("mfgsolve.equations.compilation._GRAPHS", collections.OrderedDict()),
        mock.patch.object(hazards, "CLEAR", 1e9),
    ):
        return read_as(solution, Retirement)
