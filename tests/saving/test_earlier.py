"""Each kind of boundary opens with the policy that release 0.1.0 gave it.

That release saved these files after a few steps of training, on coarse grids, so none of them passes its checks.
"""

import json
import re
import warnings
import zipfile

import numpy as np
import pytest

import mfgsolve as mfg
from tests import economies, gallery, stoppers
from tests.estimation.test_nonlinear import Signals
from tests.references import DATA

FOLDER = DATA / "boundaries"
KNOWN = json.loads((FOLDER / "policies.json").read_text())
CLASSES = {
    "no_benefit": gallery.Jobs,
    "plain": economies.LinearQuadratic,
    "borrowing_wedge": gallery.DearDebt,
    "diffusing_income": economies.DiffusingIncome,
    "reflection": economies.Walled,
    "locations": Signals,
    "calvo": stoppers.Calvo,
    "default": stoppers.Default,
    "wear": stoppers.Wear,
    "coupons": stoppers.Coupons,
    "durables": stoppers.Durables,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_the_policy_is_that_which_was_saved(name):
    with pytest.warns(UserWarning, match="fails its checks"):
        solution = mfg.load(FOLDER / f"{name}.keras", economy=CLASSES.get(name))
    known = dict(KNOWN[name])
    query = {key: known.pop(key) for key in ("x", "state", "z")}
    for method, values in known.items():
        with mfg.unchecked(), warnings.catch_warnings(action="ignore"):  # some rest far from any trained distribution
            found = getattr(solution, method)(**query)
        assert found == pytest.approx(np.array(values), rel=1e-8, abs=1e-10)


def test_the_files_hold_every_kind_of_boundary_of_that_release():
    configs = "".join(zipfile.ZipFile(FOLDER / f"{name}.keras").read("config.json").decode() for name in KNOWN)
    limits = {"Limit", "RoundedLimit", "PassedLimit", "NaturalLimit", "PairedLimits", "Corner", "Reflection"}
    stops = {"Obstacle", "Chance", "AtLimit", "Sides", "Surface", "StopsAtLimits"}
    assert limits | stops <= set(re.findall(r'"part": "(\w+)"', configs))
