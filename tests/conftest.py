"""Solutions that several files share. Each is trained once, with default settings."""

import functools
import os
import pickle
import re

import pytest
from hypothesis import settings

import mfgsolve as mfg
from mfgsolve.classical.economy_checks import check_primitives
from mfgsolve.classical.recipe import build_baseline
from mfgsolve.classical.stationary.solver import StationarySolver
from mfgsolve.master_equation.recursive_equilibrium import Design, RecursiveEquilibrium
from mfgsolve.trial.aggregate_variables import NO_VARIABLES
from mfgsolve.trial.layout import Layout
from tests.references import DATA

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def extended(*values):
    """A case of a test that runs only on request."""
    return pytest.param(*values, marks=pytest.mark.extended)


@functools.cache
def solved(economy, approximation=None):
    return mfg.solve(economy, approximation, verbose=False)


@functools.cache
def stationary(economy):
    """The solver, the baseline and the converged equilibrium of an economy."""
    compiled = check_primitives(economy)
    solver = StationarySolver(compiled, compiled.primitives.centre)
    return solver, *build_baseline(solver, [])


def untrained(economy, approximation=None, network=None):
    baseline, approximation = stationary(economy)[1], approximation or mfg.DiscreteState()
    network = network or mfg.MLP((6, 6))
    network = network.adapted(network.form or "corrected")
    design = Design(approximation.fit(baseline), Layout().parts(baseline, network, None), NO_VARIABLES, Layout.number)
    return RecursiveEquilibrium(baseline, approximation, design, network)


def attempt(economy, *arguments, **options):
    """The solution that training reaches, whether or not it passes."""
    try:
        return mfg.solve(economy, *arguments, verbose=False, **options)
    except mfg.ConvergenceError as error:
        return error.solution


@functools.cache
def _checked_again(version):
    return pickle.dumps(mfg.load(DATA / f"solution-format-{version}.keras"))


def opened(version=1):
    """A new copy of a stored solution. Format 1 has the paper's Krusell-Smith economy, and format 2 has HANK."""
    return pickle.loads(_checked_again(version))


def doubted(call, message, error=mfg.ParameterError):
    """What a call gives when asked for an unchecked number. By default it must be refused."""
    with pytest.raises(error, match=message):
        call()
    with mfg.unchecked(), pytest.warns(UserWarning) as caught:
        found = call()
    assert any(re.search(message, str(each.message)) for each in caught)
    return found


@pytest.fixture(scope="session")
def saved():
    """The paper's Krusell-Smith economy as saved in format 1, for tests that need no training of their own."""
    return opened()
