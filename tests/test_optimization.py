"""The best values of parameters."""

from contextlib import nullcontext
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

import mfgsolve as mfg


@dataclass(frozen=True)
class Taxed(mfg.Aiyagari):
    """A tax on wages is paid back evenly, and wastes goods as the square of its rate."""

    tax: float = 0.0
    kappa: float = 0.0

    def drift(self, c, x, z, q):
        rebate = self.tax * (1 - 0.4 * self.tax) * q.w * self.labor_supply
        return (1 - self.tax) * q.w * x.pick(self.labor) + rebate + q.r * x.a - c


@pytest.mark.slow
def test_the_best_tax_counts_the_transition_and_is_no_worse_than_a_grid():
    best, before = mfg.optimize(Taxed(), {"tax": (0.0, 0.4)}, verbose=False), mfg.stationary_equilibrium(Taxed())
    near = best.values["tax"] + np.array([-0.02, 0.02])
    gains = [mfg.reform(Taxed(), {"tax": tax}).welfare(before)["consumption_equivalent"] for tax in near]
    assert best.objective > max(gains) > 0 and 0 < best.error < 0.02 * best.objective
    assert best.economy == Taxed(tax=best.values["tax"])


def test_the_higher_of_two_hills_is_found_beside_values_without_an_equilibrium():
    def hills(economy):
        if economy.gamma > 2.9:
            raise mfg.EconomyError("none")
        return (
            max(1 - 30 * (economy.alpha - 0.22) ** 2, 2 - 30 * (economy.alpha - 0.46) ** 2) - (economy.gamma - 2.2) ** 2
        )

    best = mfg.optimize(mfg.Aiyagari(), {"alpha": (0.2, 0.5), "gamma": (1, 3)}, hills, verbose=False)
    assert list(best.values.values()) == pytest.approx([0.46, 2.2], abs=0.01) and best.tried["objective"].isna().any()


def test_a_maximum_that_is_only_noise_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(mfg.ConvergenceError, match="no maximum can be told"):
        mfg.optimize(mfg.Aiyagari(), {"gamma": (1, 3)}, lambda _: rng.standard_normal(), verbose=False)


@pytest.mark.slow
def test_a_rule_that_only_answers_shocks_has_no_best_value_without_them():
    with pytest.raises(mfg.ConvergenceError, match="give method='global'"):
        mfg.optimize(mfg.Hank(), {"taylor": (1.5, 2.5)}, verbose=False)


@pytest.mark.parametrize(("slope", "stands"), [(1.0, True), (0.2, False)])
def test_a_rise_stands_only_if_networks_of_their_own_find_it_too(slope, stands, monkeypatch):
    def solve(economy, parameters=None, **options):
        return SimpleNamespace(at=lambda gamma: gamma) if parameters else 100 + slope * economy.gamma

    monkeypatch.setattr("mfgsolve.optimization.solve", solve)
    with nullcontext() if stands else pytest.raises(mfg.ConvergenceError, match=r"varies by 1, with an error of 0\.8"):
        best = mfg.optimize(mfg.KrusellSmith(), {"gamma": (2, 3)}, float, "global", verbose=False)
        assert best.values == {"gamma": 3.0} and best.error == pytest.approx(100)


@pytest.mark.extended
def test_a_function_of_solutions_is_confirmed_by_a_network_of_its_own():
    def nearness(solution):
        return -((solution.steady_state()["K"] - 5.3) ** 2)

    best = mfg.optimize(mfg.KrusellSmith(), {"gamma": (1.8, 3.0)}, nearness, "global", verbose=False)
    assert best.solution.economy == best.economy and not best.solution.parameters
    assert mfg.stationary_equilibrium(best.economy)["K"] == pytest.approx(5.3, abs=0.01) and best.error < 1e-4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({},), "at least one"),
        (({"gama": (1, 2)},), "Did you mean 'gamma'"),
        (({"gamma": (1, 2)}, "utility"), "give 'welfare', or a function"),
        (({"gamma": (1, 2)}, lambda _: "high"), "objective='high'"),
        (({"gamma": (1, 2)}, "welfare", "exact"), "method='exact' is unknown"),
        (({"gamma": (1, 2)},), "keep preferences fixed"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(mfg.ParameterError, match=message):
        mfg.optimize(mfg.Aiyagari(), *arguments, verbose=False)
