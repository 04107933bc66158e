"""The public names. `mfgsolve` re-exports them all."""

from mfgsolve import plots
from mfgsolve.analysis.report import Accuracy
from mfgsolve.approximations.base import Approximation
from mfgsolve.approximations.discrete_state import DiscreteState
from mfgsolve.approximations.finite_agent import FiniteAgent
from mfgsolve.approximations.projection import Projection
from mfgsolve.classical.krusell_smith_algorithm import krusell_smith_algorithm
from mfgsolve.classical.stationary import stationary_equilibrium
from mfgsolve.classical.transition import finite_difference_transition
from mfgsolve.distribution import Distribution
from mfgsolve.economies.base import Economy
from mfgsolve.economies.firms import FirmDynamics
from mfgsolve.economies.helpers import crra
from mfgsolve.economies.krusell_smith import Aiyagari, KrusellSmith
from mfgsolve.economies.spaces import Jump, Shock, State
from mfgsolve.economies.spatial import Spatial
from mfgsolve.errors import (
    ConvergenceError,
    EconomyError,
    EquationsChangedWarning,
    ExtrapolationWarning,
    FileFormatError,
    ParameterError,
)
from mfgsolve.networks.dgm import DGM
from mfgsolve.networks.mlp import MLP
from mfgsolve.samplers.adaptive import Active, Ergodic
from mfgsolve.samplers.base import Sampler
from mfgsolve.samplers.mixture import Mixture
from mfgsolve.samplers.static import MixedSteadyState, Moment, Uniform
from mfgsolve.solution import Solution, load
from mfgsolve.solver import check_economy, solve
from mfgsolve.training.gauss_newton import GaussNewton
from mfgsolve.training.options import Training

__all__ = [
    "DGM",
    "MLP",
    "Accuracy",
    "Active",
    "Aiyagari",
    "Approximation",
    "ConvergenceError",
    "DiscreteState",
    "Distribution",
    "Economy",
    "EconomyError",
    "EquationsChangedWarning",
    "Ergodic",
    "ExtrapolationWarning",
    "FileFormatError",
    "FiniteAgent",
    "FirmDynamics",
    "GaussNewton",
    "Jump",
    "KrusellSmith",
    "MixedSteadyState",
    "Mixture",
    "Moment",
    "ParameterError",
    "Projection",
    "Sampler",
    "Shock",
    "Solution",
    "Spatial",
    "State",
    "Training",
    "Uniform",
    "check_economy",
    "crra",
    "finite_difference_transition",
    "krusell_smith_algorithm",
    "load",
    "plots",
    "solve",
    "stationary_equilibrium",
]
