"""Prices that conditions define, forward-looking variables, stocks, regimes and death."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pytest
import tensorflow as tf

import mfgsolve as mfg
from mfgsolve.equations.primitives import Primitives
from mfgsolve.equations.shocks import ShockProcess
from mfgsolve.verification.evidence import Evidence
from mfgsolve.verification.families import paths
from mfgsolve.verification.yardstick import Yardstick
from tests import gallery, risky
from tests.conftest import extended, opened, solved
from tests.gallery import CASES, PerpetualYouth, PublicDebt, Regimes, wealth
from tests.new_keynesian import TwoEquations
from tests.references import gap


@pytest.fixture(scope="module")
def hank():
    return opened(2)


@pytest.mark.slow
def test_format_2_opens_whole(hank):
    assert hank.economy == CASES["hank_floor"] and hank.accuracy.passed
    errors = gallery.errors("hank_floor", hank)
    assert max(errors["Y"], errors["inflation"]) < 3e-4 and errors["consumption"] < 1e-3
    assert errors["response"] < 0.008 and errors["large_shock"] < 0.004
    inputs = hank.inputs([0.5, 2.0], 1, z={"patience": 0.03})
    assert hank.model(inputs).numpy()[:, 0] == pytest.approx(
        hank.policy([0.5, 2.0], 1, z={"patience": 0.03}), rel=1e-12
    )


def test_large_shocks_reject_wrong_paths_and_do_not_apply_if_their_grids_disagree(hank):
    equilibrium = hank.model.equilibrium
    evidence = Evidence(equilibrium, Yardstick.around(equilibrium.baseline))
    large = evidence.yardstick.large
    peaks = large.peaks(equilibrium.temporary.variables.spreads)

    def checked(factor, error):
        theirs = large._replace(moves=factor * large.moves, risk=0 * large.risk, errors=error * factor * peaks)
        return paths.large_shocks(evidence, theirs)

    assert checked(1, 0).value < 0.05 and not checked(1.2, 0).passed
    assert checked(0.5, 0.2).value > 0.05 and checked(2, 0.2).value > 0.05
    assert "two grids" in checked(2, 1).skipped


def test_bonds_and_goods_clear_along_a_path(hank):
    z = {"patience": 0.03 * np.sin(np.arange(200) / 5), "monetary": 0.01 * np.cos(np.arange(200) / 3)}
    path = hank.simulate(z, dt=0.25)
    assert np.abs(path["mean_a"] - 2).max() < 1e-5 and gap(path["C"], path["Y"]) < 5e-4
    assert path["i"].min() == 0 and path["i"].max() > 0.03


def test_a_start_must_hold_the_bonds(hank):
    with pytest.raises(mfg.ParameterError, match="start does not clear the market of 'Y'"):
        hank.transition(mfg.Distribution([0.0, 6.0], np.full((2, 2), 0.25)))


def test_the_value_has_the_slope_of_the_policy(hank):
    slope = np.subtract(*hank.value([2.01, 1.99], 1, z={"patience": 0.02})) / 0.02
    assert slope == pytest.approx(hank.policy(2.0, 1, z={"patience": 0.02}) ** -2, rel=0.01)


LIMITS = {
    "K": 1e-3,
    "consumption": 1e-3,
    "r": 1e-4,
    "Y": 3e-4,
    "inflation": 3e-4,
    "response": 0.01,
    "large_shock": 0.01,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "approximation"),
    [
        ("huggett_debt", None),
        extended("huggett", "projection"),
        extended("public_debt", "projection"),
        *(extended(name, None) for name in ("hank", "regimes", "public_debt", "perpetual_youth", "patience_types")),
    ],
)
def test_solves(name, approximation):
    errors = gallery.errors(name, solved(CASES[name], approximation))
    assert not {key: error for key, error in errors.items() if not error < LIMITS[key]}


@pytest.mark.slow
def test_the_deflationary_bias_of_a_floor():
    economy = TwoEquations()
    z, _, inflation = economy.on_a_grid()
    assert np.interp(0, z, inflation) < -1e-4
    assert solved(economy).steady_state()["inflation"] == pytest.approx(np.interp(0, z, inflation), rel=0.02)


@dataclass(frozen=True)
class Everything(mfg.Economy):
    """A linear-quadratic game with a regime, a noisy stock and death, whose policy is linear in all of them."""

    rho: float = 0.1

    def states(self):
        return [mfg.State("x", -2.0, 2.0)]

    def shocks(self):
        return [mfg.Regime("z", (-0.1, 0.2), (0.2, 0.4))]

    def variables(self):
        return [mfg.Stock("S", -0.6, 0.6)]

    def prices(self, z, population):
        return {"m": population.mean(lambda x: x.x)}

    def conditions(self, z, q, population):
        return {"S": (0.3 * z.z - 0.5 * z.S, 0.1)}

    def payoff(self, c, x, z, q):
        return -0.5 * c**2 - 0.5 * (x.x - z.S - z.z) ** 2

    def drift(self, c, x, z, q):
        return c - 0.3 * x.x

    def volatility(self, c, x, z, q):
        return 0.3

    def death(self, x, z, q):
        return 0.05

    def birth(self, x, z, q):
        return 0.5

    def control(self, dv, x, z, q):
        return dv.x


@pytest.mark.slow
@pytest.mark.parametrize("approximation", [None, extended("finite_agent")])
def test_a_regime_a_stock_and_death_against_a_closed_form(approximation):
    solution, k = solved(Everything(), approximation), 0.15 + 0.6
    a = (k - np.sqrt(k**2 + 4)) / 2
    by_stock = 1 / (0.15 + 0.3 + 0.5 - a)
    by_regime = (1 + 0.3 * by_stock) / (0.15 + 0.3 + 0.6 - a)
    assert solution.policy(1.0, z={"z": 0.2, "S": -0.3}) == pytest.approx(
        a - 0.3 * by_stock + 0.2 * by_regime, abs=1e-3
    )
    (rest,) = solution.steady_states()
    assert rest["S"] == pytest.approx(0, abs=1e-6) and rest["m"] == pytest.approx(0.05 * 0.5 / (0.35 - a), rel=0.02)
    path = solution.impulse_response({"z": 0.3}, 4, z=-0.1, start={"S": 0.2})
    assert path["S"] == pytest.approx(
        0.2 * np.exp(-0.5 * path.t) + 0.6 * (np.exp(-0.5 * path.t) - np.exp(-0.6 * path.t)), abs=3e-4
    )
    batch = solution.simulate(horizon=8, dt=0.5, paths=400)
    assert set(batch["z"].ravel()) == {-0.1, 0.2} and batch["S"][-1].std() == pytest.approx(0.115, rel=0.15)
    assert solution.den_haan("m", horizon=10).forecast == pytest.approx(
        solution.simulate(horizon=10, dt=0.25)["m"], abs=0.01
    )
    with pytest.raises(mfg.ParameterError, match="no value of the regime"):
        solution.simulate([0.2, 0.0])


def test_regimes_switch_at_their_rates():
    dates = ShockProcess(Primitives(Everything())).random(np.tile([0.2, 0.0], (4000, 1)), np.array([2.0]), 0).dates
    assert np.mean(dates[-1, :, 0] == -0.1) == pytest.approx(2 / 3 * (1 - np.exp(-1.2)), abs=0.02)


def test_birth_may_choose_the_discrete_state():
    class Ages(PerpetualYouth):
        def birth(self, x, z, q):
            return mfg.Birth(0.0, 0)

    shares = mfg.stationary_equilibrium(Ages(), resolution=0.3).distribution.shares
    assert shares == pytest.approx([0.32 / 0.62, 0.3 / 0.62], abs=1e-6)


@pytest.mark.extended
def test_the_original_krusell_smith_economy_passes_den_haans_test():
    assert solved(gallery.OriginalKrusellSmith()).den_haan(horizon=200).largest < 5e-4


@pytest.mark.extended
def test_a_mild_original_krusell_smith_economy_follows_the_linear_one():
    assert risky.cycle_errors(solved(gallery.OriginalKrusellSmith(size=0.0025)))[0] < 0.005


def changed(kind, **methods):
    return type(kind.__name__, (kind,), methods)()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: changed(mfg.Huggett, conditions=lambda *_: {}), "condition of 'r' is missing"),
        (
            lambda: changed(mfg.Huggett, conditions=lambda s, z, q, p: {"r": p.mean(wealth), "w": z.r}),
            "'w' is not a variable",
        ),
        (
            lambda: changed(mfg.Huggett, conditions=lambda s, z, q, p: {"r": p.mean(lambda x: x.state) - 0.4}),
            "condition of 'r'",
        ),
        (
            lambda: changed(mfg.Huggett, conditions=lambda s, z, q, p: {"r": p.mean(wealth) - tf.exp(z.z)}),
            "jumps with the shock",
        ),
        (lambda: mfg.Hank(taylor=0.8), "not unique.*Taylor"),
        (lambda: mfg.Hank(floor=0.0, eta=0.2, sigma_patience=0.02), "No equilibrium.*largest jump that has one"),
        (lambda: PublicDebt(repayment=-0.05), "explodes"),
        (lambda: PublicDebt(sigma=0.3), "D leaves its range"),
        (lambda: changed(PublicDebt, variables=lambda s: [mfg.Stock("D", 1.5, 2.0)]), "misses its stationary level"),
        (lambda: changed(PerpetualYouth, birth=lambda *_: -1.0), "born past the limit"),
        (lambda: changed(PerpetualYouth, birth=lambda *_: 500.0), "born outside the range"),
        (lambda: PerpetualYouth(mortality=-0.01), r"death.*negative"),
        (lambda: changed(Regimes, shocks=lambda s: [mfg.Regime("z", (0, 1), (0.5, -0.5))]), "rates=.*negative"),
        (lambda: changed(Regimes, shocks=lambda s: [mfg.Regime("z", (0, 1, 2), (0.5, 0.5))]), "3 x 3"),
    ],
)
def test_bad_economies_are_named_before_training(make, message, monkeypatch):
    monkeypatch.setattr("mfgsolve.training.run.Run.__init__", lambda *_: pytest.fail("training began"))
    with pytest.raises(ValueError, match=message):
        mfg.solve(make())


def test_finitely_many_agents_cannot_clear_a_bond_market():
    with pytest.raises(mfg.ParameterError, match="among finitely many agents"):
        mfg.solve(mfg.Huggett(), "finite_agent")


@pytest.mark.extended
def test_a_calibrated_parameter_moves_the_price():
    solution = mfg.solve(CASES["huggett_debt"], parameters={"debt": (1.7, 2.3)}, verbose=False)
    theirs = mfg.stationary_equilibrium(dataclasses.replace(solution.economy, debt=2.2))
    assert solution.at(debt=2.2).steady_state()["r"] == pytest.approx(theirs["r"], abs=1e-4)
