"""The public names. `mfgsolve` re-exports them all."""

from mfgsolve import plots, published
from mfgsolve.agentless.equilibrium import AggregateEquilibrium
from mfgsolve.agentless.solver import aggregate_equilibrium
from mfgsolve.approximations.base import Approximation, Motion, Representation
from mfgsolve.approximations.discrete_state import DiscreteState
from mfgsolve.approximations.finite_agent import FiniteAgent
from mfgsolve.approximations.projection import Projection
from mfgsolve.classical.dynamics.linear_response import linear_response
from mfgsolve.classical.dynamics.reform import reform
from mfgsolve.classical.dynamics.risk import risk_effect
from mfgsolve.classical.dynamics.transition import finite_difference_transition
from mfgsolve.classical.krusell_smith.algorithm import KrusellSmithSolution, krusell_smith_algorithm
from mfgsolve.classical.stationary.calibration import calibrate
from mfgsolve.classical.stationary.solver import stationary_equilibrium
from mfgsolve.economies.autoregressions import rouwenhorst, tauchen
from mfgsolve.economies.base import Economy
from mfgsolve.economies.chains import nearest_rates, rates_from_probabilities
from mfgsolve.economies.financial_frictions import FinancialFrictions
from mfgsolve.economies.firms import FirmDynamics
from mfgsolve.economies.hank import Hank
from mfgsolve.economies.helpers import certainty_equivalent, crra, epstein_zin
from mfgsolve.economies.hopenhayn import Hopenhayn
from mfgsolve.economies.huggett import Huggett
from mfgsolve.economies.krusell_smith import Aiyagari, KrusellSmith
from mfgsolve.economies.lumpy_investment import LumpyInvestment
from mfgsolve.economies.menu_costs import MenuCosts
from mfgsolve.economies.risks import Disaster, Move, Noise, Position, Trend
from mfgsolve.economies.spaces import Birth, Jump, Regime, Shock, State, Stop
from mfgsolve.economies.spatial import Spatial
from mfgsolve.economies.stock_market import StockMarket
from mfgsolve.economies.two_asset_hank import TwoAssetHank
from mfgsolve.economies.two_assets import TwoAssets
from mfgsolve.economies.variables import Constant, Forward, Price, Stock
from mfgsolve.estimation.cycles import business_cycle
from mfgsolve.estimation.data.observed import Observed
from mfgsolve.estimation.estimate import estimate
from mfgsolve.estimation.filters import LogLikelihood
from mfgsolve.estimation.likelihood import Likelihood, log_likelihood, smooth
from mfgsolve.estimation.result import Estimate
from mfgsolve.estimation.smoothed import Smoothed
from mfgsolve.estimation.variances import variance_decomposition
from mfgsolve.grids.distribution import Distribution
from mfgsolve.grids.equilibrium import Equilibrium
from mfgsolve.grids.forecasts import DenHaan
from mfgsolve.grids.paths import Difference, Path, Response
from mfgsolve.grids.results import Shift
from mfgsolve.grids.welfare import Welfare
from mfgsolve.master_equation.stencil import Batch
from mfgsolve.networks.dgm import DGM
from mfgsolve.networks.mlp import MLP
from mfgsolve.optimization import Optimum, optimize
from mfgsolve.samplers.adaptive import Active, Ergodic
from mfgsolve.samplers.base import Feedback, Sampler
from mfgsolve.samplers.mixture import Mixture
from mfgsolve.samplers.static import MixedSteadyState, Moment, Uniform
from mfgsolve.solution import Solution, load
from mfgsolve.solver import check_economy, solve
from mfgsolve.support.doubts import unchecked
from mfgsolve.support.errors import (
    ConvergenceError,
    EconomyError,
    EquationsChangedWarning,
    ExtrapolationWarning,
    FileFormatError,
    ParameterError,
)
from mfgsolve.training.gauss_newton import GaussNewton
from mfgsolve.training.options import Training
from mfgsolve.verification.report import Accuracy

__all__ = [
    "DGM",
    "MLP",
    "Accuracy",
    "Active",
    "AggregateEquilibrium",
    "Aiyagari",
    "Approximation",
    "Batch",
    "Birth",
    "Constant",
    "ConvergenceError",
    "DenHaan",
    "Difference",
    "Disaster",
    "DiscreteState",
    "Distribution",
    "Economy",
    "EconomyError",
    "EquationsChangedWarning",
    "Equilibrium",
    "Ergodic",
    "Estimate",
    "ExtrapolationWarning",
    "Feedback",
    "FileFormatError",
    "FinancialFrictions",
    "FiniteAgent",
    "FirmDynamics",
    "Forward",
    "GaussNewton",
    "Hank",
    "Hopenhayn",
    "Huggett",
    "Jump",
    "KrusellSmith",
    "KrusellSmithSolution",
    "Likelihood",
    "LogLikelihood",
    "LumpyInvestment",
    "MenuCosts",
    "MixedSteadyState",
    "Mixture",
    "Moment",
    "Motion",
    "Move",
    "Noise",
    "Observed",
    "Optimum",
    "ParameterError",
    "Path",
    "Position",
    "Price",
    "Projection",
    "Regime",
    "Representation",
    "Response",
    "Sampler",
    "Shift",
    "Shock",
    "Smoothed",
    "Solution",
    "Spatial",
    "State",
    "Stock",
    "StockMarket",
    "Stop",
    "Training",
    "Trend",
    "TwoAssetHank",
    "TwoAssets",
    "Uniform",
    "Welfare",
    "aggregate_equilibrium",
    "business_cycle",
    "calibrate",
    "certainty_equivalent",
    "check_economy",
    "crra",
    "epstein_zin",
    "estimate",
    "finite_difference_transition",
    "krusell_smith_algorithm",
    "linear_response",
    "load",
    "log_likelihood",
    "nearest_rates",
    "optimize",
    "plots",
    "published",
    "rates_from_probabilities",
    "reform",
    "risk_effect",
    "rouwenhorst",
    "smooth",
    "solve",
    "stationary_equilibrium",
    "tauchen",
    "unchecked",
    "variance_decomposition",
]
