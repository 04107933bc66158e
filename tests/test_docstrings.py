"""The examples in the public docstrings, and that the reference leaves nothing out."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import mfgsolve as mfg
from tests.conftest import opened
from tests.references import DATA

MODULES = {"plots": mfg.plots, "published": mfg.published}
PUBLIC = {name: getattr(mfg, name) for name in mfg.__all__ if name not in MODULES}
PUBLIC |= {f"{key}.{name}": getattr(module, name) for key, module in MODULES.items() for name in module.__all__}
PUBLIC |= {
    f"{kind.__name__}.{name}": member
    for kind in (mfg.Solution, mfg.Distribution, mfg.Equilibrium)
    for name, member in inspect.getmembers(kind, inspect.isroutine)
    if not name.startswith("_") and (kind is mfg.Solution or ">>>" in member.__doc__)
}
#: Those that have an example which needs no training.
QUICK = [name for name, each in PUBLIC.items() if ">>>" in each.__doc__ and "mfg.solve(" not in each.__doc__]


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK)
def test_the_example_runs_as_shown(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = PUBLIC[name].__doc__, {"mfg": mfg, "np": np, "pd": pd, "tf": tf}
    if "solution" in text[text.index(">>>") :]:
        names["solution"] = opened()
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, names, name, None, 0))
    plt.close("all")
    assert outcome.attempted and not outcome.failed


def test_every_function_has_an_example_and_says_what_it_returns():
    for name, each in PUBLIC.items():
        if inspect.isroutine(each):
            returns = inspect.signature(each).return_annotation != "None"
            assert ">>>" in each.__doc__ and (not returns or "Return" in each.__doc__), name


def test_the_site_has_every_public_name():
    pages = "".join((DATA.parents[1] / "docs" / name).read_text() for name in ("reference.md", "built_in.md"))
    assert set(re.findall(r"auto(?:class|function):: (\w+)", pages)) == set(mfg.__all__) - set(MODULES)
