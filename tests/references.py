"""Answers computed without neural networks, and a solution's errors against them. The file states their source."""

import json
from pathlib import Path

import numpy as np

DATA = Path(__file__).parent / "data"
REFERENCES = json.loads((DATA / "references.json").read_text())
KS, HARD, FIRMS, SPATIAL = (REFERENCES[k] for k in ("krusell_smith", "krusell_smith_hard_limit", "firms", "spatial"))

#: The calibration of SparseEcon's Krusell-Smith example (Schaab and Zhang), with room for its long tail of wealth.
SPARSE_ECON = dict(
    delta=0.05,
    gamma=2.0,
    labor=(0.9, 1.1),
    switching_rates=(1 / 3, 1 / 3),
    kappa=0.0,
    eta=0.25,
    sigma=0.007,
    a_max=40.0,
)


def gap(ours, theirs):
    """The largest relative error."""
    return float(np.abs(np.asarray(ours) / np.asarray(theirs) - 1).max())


def gap_to_peak(ours, theirs):
    """The largest error, relative to the largest true value."""
    return float(np.abs(np.asarray(ours) - theirs).max() / np.abs(theirs).max())


def at_times(path, name, times):
    return path[name][np.round(np.array(times) / path.t[1]).astype(int)]


def consumption_gap(solution, reference):
    return gap([solution.policy(reference["wealth"], state) for state in (0, 1)], reference["consumption"])


def response_gap(solution, reference, name="K"):
    path = solution.impulse_response(1e-3, horizon=max(reference["times"]))
    response = np.log(at_times(path, name, reference["times"]) / solution.steady_state()[name]) / 1e-3
    return gap_to_peak(response, reference[f"dlog{name}_dz"])


def riccati_gap(solution, distributions):
    """The largest error of a linear-quadratic policy over all x, z and the distributions, relative to its range."""
    (a, b, c), x, reach = solution.economy.riccati(), np.linspace(-2, 2, 41), solution.economy.shocks()[0].half_range()
    states = [(z, each) for z in (-reach, 0, reach) for each in distributions]
    exact = np.array([a * x + b * each.mean() + c * z for z, each in states])
    return float(np.abs([solution.policy(x, 0, *state) for state in states] - exact).max() / np.ptp(exact))
