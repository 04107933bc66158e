"""Shocks that move agents, and the positions that agents choose."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import mfgsolve as mfg
from mfgsolve.grids.grid import Grid
from mfgsolve.grids.transport import carried
from tests import portfolios
from tests.conftest import extended, solved

LIMITED, DEN_HAAN = mfg.StockMarket(participation=0.5), mfg.published.DenHaanJuddJuillard()


def test_common_noise_carries_masses_and_does_not_spread_them():
    grid = Grid([np.geomspace(1, 30, 120)], 1)
    x = grid.x[:, 0]
    first = masses = np.exp(-((x - 6) ** 2))[None] / np.exp(-((x - 6) ** 2)).sum()
    for step in (0.004, -0.004 / 1.004) * 200:
        masses = carried(grid, masses, step * x)
    assert masses.min() >= 0 and masses @ x == pytest.approx(first @ x, rel=1e-12)
    assert masses @ (x - 6) ** 2 == pytest.approx(first @ (x - 6) ** 2, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*map(extended, ("log", "crra", "unit_eis")), "disasters"])
def test_krueger_and_lustigs_prices_and_wealth(name):
    errors = portfolios.krueger_lustig_errors(name, solved(portfolios.krueger_lustig(name)))
    assert max(errors.values()) < 0.1


@pytest.mark.slow
def test_limited_participation_raises_the_premium_and_a_crash_hits_the_holders(tmp_path):
    solution = solved(LIMITED)
    rest, crash = solution.steady_state(), solution.impulse_response({"trend": -3.0}, 10, dt=0.5)
    assert 1.2 < rest["premium"] / (LIMITED.gamma * LIMITED.sigma**2) < 2
    # The savers' bonds are worth as many goods as before, and so more trees.
    savers, tree = 1 - rest["holders_share"], np.exp(-3 * LIMITED.sigma) * crash["price"][0] / rest["price"]
    assert 1 - crash["holders_share"][0] == pytest.approx(savers / tree, rel=0.005)
    assert crash["price_of_risk"][0] > crash["price_of_risk"][-1] > rest["price_of_risk"]
    wealth = np.array([0.02, 1.0, 4.0])
    assert solution.position(wealth, "saver 0") == pytest.approx(wealth)
    borrowed = solution.position(wealth, "holder 1")
    assert borrowed[0] == pytest.approx((1 - LIMITED.leverage) * wealth[0]) and -4 * wealth[2] < borrowed[2] < 0
    solution.save(tmp_path / "market.keras")
    opened = mfg.load(tmp_path / "market.keras")
    assert opened.accuracy.passed and opened.position(wealth, "holder 1") == pytest.approx(borrowed, rel=1e-9)


@pytest.mark.slow
def test_a_panel_and_a_path_of_given_shocks_are_moved_as_a_random_path_is():
    solution = solved(LIMITED)
    path = solution.simulate(horizon=6, dt=0.25, seed=3)
    assert np.ptp(path["holders_share"]) > 0.02
    given = solution.simulate(path["trend"][:-1], dt=0.25)
    assert given["holders_share"][:-1] == pytest.approx(path["holders_share"][:-1], abs=1e-3)
    panel = path.panel(40_000)
    held = (panel["a"] * panel["state"].astype(str).str.startswith("holder")).groupby(panel["t"]).sum()
    assert (held / panel.groupby("t")["a"].sum()).to_numpy() == pytest.approx(path["holders_share"], abs=0.008)


@pytest.mark.slow
def test_den_haans_unemployment_jumps_with_the_regime_in_paths_panels_forecasts_and_the_filter():
    solution = solved(DEN_HAAN)
    path = solution.simulate(horizon=60, dt=1, seed=1)
    wanted = np.where(path["z"] > 0, 0.04, 0.1)
    assert np.count_nonzero(np.diff(wanted[10:])) > 2 and path["unemployment"][10:] == pytest.approx(
        wanted[10:], abs=1e-4
    )
    panel = path.panel(20_000)
    drawn = (panel["state"] == "unemployed").groupby(panel["t"]).mean().to_numpy()
    assert drawn == pytest.approx(path["unemployment"], abs=0.008)
    assert solution.den_haan("K", horizon=100, dt=1).largest < 1e-3
    history = mfg.smooth(solution, pd.DataFrame({"z": path["z"]}), {"z": mfg.Observed("z", error=1e-4)}, period=1)
    assert history["unemployment"].to_numpy()[10:] == pytest.approx(wanted[10:], abs=1e-3)


@pytest.mark.extended
def test_a_disaster_destroys_capital_and_its_risk_adds_to_saving():
    economy = portfolios.DestroyedCapital()
    solution = solved(economy)
    rest, path = solution.steady_state()["K"], solution.impulse_response({"crash": 1.0}, 20)
    assert path["K"][0] == pytest.approx((1 - economy.loss) * rest, rel=1e-6) and np.all(np.diff(path["K"]) > 0)
    assert rest > 1.002 * mfg.stationary_equilibrium(economy)["K"]


@pytest.mark.extended
@pytest.mark.parametrize(
    ("economy", "name"), [(portfolios.CapitalQuality(), "premium"), (portfolios.LongBonds(), "term_premium")]
)
def test_a_premium_grows_with_the_variance(economy, name):
    halved = {key: value / 2 for key, value in vars(economy).items() if key.startswith("sigma")}
    whole, calmer = (solved(each).steady_state()[name] for each in (economy, type(economy)(**halved)))
    assert whole / calmer == pytest.approx(4, rel=0.03)


@pytest.mark.extended
def test_as_risk_vanishes_positions_are_those_of_the_linear_economy():
    market = mfg.StockMarket(participation=0.5, sigma=0.0, sigma_cycle=0.005)
    assert portfolios.gap_to_linear_positions(market, solved(market)) < 0.005


@dataclass(frozen=True)
class Growing(mfg.Aiyagari):
    """Productivity has a risky trend, which multiplies capital too."""

    kappa: float = 0.0

    def shocks(self):
        return [*super().shocks(), mfg.Noise("growth")]

    def variables(self):
        return [mfg.Trend("A", 0.01, {"growth": 0.05}, gamma=self.gamma)]

    def prices(self, z, population):
        return super().prices(z.z, population)


def test_a_trend_changes_the_discount_rate_of_additive_utility():
    economy = Growing()
    rho = economy.rho - (1 - economy.gamma) * (0.01 - economy.gamma * 0.05**2 / 2)
    ours, theirs = (mfg.stationary_equilibrium(each)["K"] for each in (economy, mfg.Aiyagari(rho=rho, kappa=0.0)))
    assert ours == pytest.approx(theirs, rel=1e-4)


@pytest.mark.slow
def test_no_cost_of_risk_leaves_out_a_trend_or_an_exposure():
    with pytest.raises(mfg.ConvergenceError) as untrained:
        mfg.solve(Growing(gamma=1.0), training=mfg.Training(steps=2), verbose=False)
    for solution in (untrained.value.solution, solved(DEN_HAAN)):
        with pytest.raises(mfg.ParameterError, match="the cost of that risk is not counted"):
            solution.welfare()


@pytest.mark.parametrize(
    "call",
    [
        mfg.stationary_equilibrium,
        lambda economy: mfg.linear_response(economy, "trend"),
        lambda economy: mfg.finite_difference_transition(economy, [0.0]),
        lambda economy: mfg.reform(economy, {"rho": 0.05}),
        mfg.risk_effect,
        lambda economy: mfg.business_cycle(economy, ["r"]),
    ],
)
def test_classical_calls_say_that_they_cannot_settle_a_portfolio(call):
    with pytest.raises(mfg.ParameterError, match="choose a position, which only aggregate risk can settle"):
        call(LIMITED)


def test_a_classical_response_is_refused_only_to_a_shock_that_moves_agents():
    economy = portfolios.DestroyedCapital()
    ours, theirs = (mfg.linear_response(each, "z", 5)["K"] for each in (economy, mfg.KrusellSmith(a_min=0.0)))
    assert ours == pytest.approx(theirs, abs=0.01)
    with pytest.raises(mfg.ParameterError, match="'crash' moves its agents"):
        mfg.linear_response(economy, "crash")


@pytest.mark.parametrize(
    ("exposure", "message"),
    [
        (lambda x: {"crush": 0.0}, "'crush' is no shock"),
        (lambda x: 0.1 * x.a, "Return a dict"),
        (lambda x: {"z": 0.1}, "a Brownian motion takes agents past 0"),
        (lambda x: {"z": mfg.Move(0.1)}, "only a regime or a disaster takes a Move"),
        (lambda x: {"crash": -0.1}, "a jump takes agents past 0"),
        (lambda x: {"crash": mfg.Move(state=[0.5, 0.6])}, "no probabilities"),
        (lambda x: {"crash": mfg.Move(state=[x.a / 20, 1 - x.a / 20])}, "may not depend on the continuous state"),
        (lambda x: {"bond": mfg.Position({"z": 0.1}, x.a, -x.a)}, "low is above its high"),
        (lambda x: {"bond": mfg.Position({"z": 0.1}, -1.0, 1.0)}, "a Brownian motion takes agents past 0"),
        (lambda x: dict.fromkeys("ab", mfg.Position({"z": 0.1}, -x.a, x.a)), "may choose one Position"),
    ],
)
def test_a_wrong_exposure_is_named(exposure, message):
    kind = type("Wrong", (portfolios.DestroyedCapital,), {"exposure": lambda self, c, x, z, q: exposure(x)})
    with pytest.raises(mfg.EconomyError, match=f"Wrong.exposure: .*{message}"):
        mfg.check_economy(kind())


def test_what_cannot_be_served_is_refused_at_once():
    with pytest.raises(mfg.ParameterError, match=r"rho=0.004: the tree has no finite price; give more than 0.00"):
        mfg.StockMarket(rho=0.004, gamma=10.0, eis=1.5, growth=0.02, sigma=0.03)
    with pytest.raises(mfg.ParameterError, match="must hold all of it"):
        mfg.StockMarket(participation=0.1)
    with pytest.raises(mfg.ParameterError, match="where shocks move agents"):
        mfg.solve(DEN_HAAN, "finite_agent")
    with pytest.raises(mfg.ParameterError, match="exposure or a trend needs modes"):
        mfg.solve(DEN_HAAN, network=mfg.MLP(form="corrected"))
    early = type("Early", (mfg.StockMarket,), {"drift": lambda self, c, x, z, q: z.drift("price") - c})
    with pytest.raises(mfg.EconomyError, match="Only exposure, conditions and aggregates read that"):
        mfg.check_economy(early())


@pytest.mark.slow
def test_a_changed_exposure_fails_a_saved_solution(monkeypatch):
    saved = pickle.dumps(solved(DEN_HAAN))
    monkeypatch.setattr(mfg.published.den_haan, "UNEMPLOYMENT", (0.2, 0.04))
    with pytest.warns(mfg.EquationsChangedWarning, match="exposure"):
        assert not pickle.loads(saved).accuracy.passed
