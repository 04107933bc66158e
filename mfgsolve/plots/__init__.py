"""Figures. Each function takes Matplotlib axes, or makes new ones, and returns them.

The first argument is one source, or a list or a dict by label of several, which are overlaid.
"""

from mfgsolve.plots.agents import investment, outcome, policy, policy_map, value
from mfgsolve.plots.distributions import by_location, distribution, joint_distribution, lorenz
from mfgsolve.plots.dynamics import den_haan, fan_chart, impulse_response, path, phase_diagram
from mfgsolve.plots.estimation import contributions, forecast, posterior, responses, smoothed
from mfgsolve.plots.experiments import business_cycle, decomposition, mpcs, panel, welfare
from mfgsolve.plots.stopping import inaction
from mfgsolve.plots.training import calibration, loss

__all__ = [
    "business_cycle",
    "by_location",
    "calibration",
    "contributions",
    "decomposition",
    "den_haan",
    "distribution",
    "fan_chart",
    "forecast",
    "impulse_response",
    "inaction",
    "investment",
    "joint_distribution",
    "lorenz",
    "loss",
    "mpcs",
    "outcome",
    "panel",
    "path",
    "phase_diagram",
    "policy",
    "policy_map",
    "posterior",
    "responses",
    "smoothed",
    "value",
    "welfare",
]
