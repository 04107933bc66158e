"""Economies that users bring, written against the public interface, and their errors against stored answers."""

import functools
import json
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

import mfgsolve as mfg
from tests.references import DATA, gap, gap_to_peak

ANSWERS = json.loads((DATA / "gallery.json").read_text())


def wealth(x):
    return x.a


@dataclass(frozen=True)
class Savers(mfg.Economy):
    """Households who own the capital stock. The others change one thing each."""

    alpha: float = 0.36
    delta: float = 0.08
    gamma: float = 2.0
    rho: float = 0.05
    eta: float = 0.4
    sigma: float = 0.01
    a_min: float = 0.0
    a_max: float = 50.0
    levels: tuple = (0.4, 1.6)
    rates: tuple = ((0, 0.3), (0.3, 0))

    def states(self):
        return [mfg.State("a", self.a_min, self.a_max, lower="limit")]

    def discrete_states(self):
        return len(self.levels)

    def shocks(self):
        return [mfg.Shock("z", self.eta, self.sigma)]

    def factor_prices(self, tfp, capital, labor):
        output = tf.exp(tfp) * capital**self.alpha * labor ** (1 - self.alpha)
        return {"r": self.alpha * output / capital - self.delta, "w": (1 - self.alpha) * output / labor}

    def prices(self, z, population):
        return self.factor_prices(z, population.mean(wealth), 1.0)

    def earnings(self, x, z, q):
        return q.w * x.pick(self.levels)

    def payoff(self, c, x, z, q):
        return mfg.crra(c, self.gamma)

    def drift(self, c, x, z, q):
        return self.earnings(x, z, q) + q.r * x.a - c

    def switching(self, x, z, q, values):
        return x.row(self.rates)

    def control(self, dv, x, z, q):
        return dv.a ** (-1 / self.gamma)

    def aggregates(self, z, q, population):
        return {"K": population.mean(wealth)}


@dataclass(frozen=True)
class MeasuredLabor(Savers):
    def prices(self, z, population):
        return self.factor_prices(z, population.mean(wealth), population.mean(lambda x: x.pick(self.levels)))


@dataclass(frozen=True)
class Jobs(Savers):
    """Layoffs are countercyclical, and the employed pay for the benefit."""

    benefit: float = 0.15
    cyclical: float = 8.0

    def prices(self, z, population):
        working = population.mean(lambda x: x.state)
        prices = self.factor_prices(z, population.mean(wealth), working)
        return prices | {"L": working, "net": 1 - self.benefit * (1 / working - 1)}

    def earnings(self, x, z, q):
        return q.w * x.pick([self.benefit, q.net])

    def switching(self, x, z, q, values):
        return x.pick([2.0, 0.15 * tf.exp(-self.cyclical * z)])


@dataclass(frozen=True)
class Regimes(Jobs):
    cyclical: float = 30.0

    def shocks(self):
        return [mfg.Regime("z", (-0.005, 0.005), (0.5, 0.5))]


@dataclass(frozen=True)
class OriginalKrusellSmith(Jobs):
    """Spells without work last 2.5 quarters in slumps and 1.5 in booms. Unemployment tends to 10% and 4%."""

    delta: float = 0.1
    gamma: float = 1.0
    rho: float = 0.04
    size: float = 0.01

    def shocks(self):
        return [mfg.Regime("z", (-self.size, self.size), (0.5, 0.5))]

    def switching(self, x, z, q, values):
        boom = 0.5 + 50 * z
        finding = 1.6 + boom * (4 / 1.5 - 1.6)
        return x.pick([finding, (1 - boom) * 1.6 / 9 + boom * 4 / 1.5 / 24])


@dataclass(frozen=True)
class DearDebt(Savers):
    a_min: float = -2.0

    def earnings(self, x, z, q):
        return super().earnings(x, z, q) - 0.06 * tf.nn.relu(-x.a)


@dataclass(frozen=True)
class Progressive(Savers):
    def prices(self, z, population):
        q = super().prices(z, population)
        before, after = (
            population.mean(lambda x, p=power: (q["w"] * x.pick(self.levels) + q["r"] * x.a) ** p)
            for power in (1, 0.82)
        )
        return q | {"kept": before / after}

    def drift(self, c, x, z, q):
        return q.kept * (self.earnings(x, z, q) + q.r * x.a) ** 0.82 - c


@dataclass(frozen=True)
class Hours(Savers):
    def prices(self, z, population):
        labor = population.mean(lambda x: x.control[1] * x.pick(self.levels))
        return self.factor_prices(z, population.mean(wealth), labor) | {"L": labor}

    def payoff(self, c, x, z, q):
        return mfg.crra(c[0], self.gamma) - 0.5 * c[1] ** 2

    def drift(self, c, x, z, q):
        return c[1] * self.earnings(x, z, q) + q.r * x.a - c[0]

    def control(self, dv, x, z, q):
        return super().control(dv, x, z, q), dv.a * self.earnings(x, z, q)


@dataclass(frozen=True)
class Projects(Savers):
    """A private project pays 2% more than the safe asset, with a volatility of 25%, and cannot be levered."""

    a_max: float = 100.0

    def payoff(self, c, x, z, q):
        return mfg.crra(c[0], self.gamma)

    def drift(self, c, x, z, q):
        return super().drift(c[0], x, z, q) + 0.02 * c[1]

    def volatility(self, c, x, z, q):
        return 0.25 * c[1]

    def control(self, dv, x, z, q):
        return super().control(dv, x, z, q), tf.clip_by_value(-0.32 * dv.a / dv.second.a, 0.0, x.a)


@dataclass(frozen=True)
class Search(Savers):
    """A rate of finding work s costs 0.2 s^2."""

    levels: tuple = (0.3, 1.0)

    def prices(self, z, population):
        working = population.mean(lambda x: x.state)
        return self.factor_prices(z, population.mean(wealth), working) | {"L": working}

    def switching(self, x, z, q, values):
        return x.pick([2.5 * tf.nn.relu(values[..., 1:] - values[..., :1]), 0.15])

    def switching_gain(self, x, z, q, values):
        prize = values[..., 1:] - values[..., :1]
        return x.pick([1.25 * tf.nn.relu(prize) ** 2, -0.15 * prize])


@dataclass(frozen=True)
class DiffusingLogIncome(Savers):
    levels: tuple = (1.0,)

    def states(self):
        return [*super().states(), mfg.State("y", -1.0, 1.0, lower="reflecting", upper="reflecting")]

    def prices(self, z, population):
        return self.factor_prices(z, population.mean(wealth), population.mean(lambda x: tf.exp(x.y)))

    def drift(self, c, x, z, q):
        return q.w * tf.exp(x.y) + q.r * x.a - c, -x.y / 10

    def volatility(self, c, x, z, q):
        return 0.0, 0.2


@dataclass(frozen=True)
class Uncertainty(Savers):
    sigma_risk: float = 0.08

    def shocks(self):
        return [mfg.Shock("tfp", self.eta, self.sigma), mfg.Shock("risk", 0.6, self.sigma_risk)]

    def prices(self, z, population):
        return super().prices(z.tfp, population)

    def earnings(self, x, z, q):
        return q.w * (1 + tf.exp(z.risk) * (x.pick(self.levels) - 1))


@dataclass(frozen=True)
class Occupations(Savers):
    """Agents take the better of a wage and the profit of a firm, whose capital is at most 1.5 times their wealth."""

    levels: tuple = (0.4, 1.0)

    def earnings(self, x, z, q):
        talent, rent = x.pick([0.3, 1.1]) * tf.exp(z), q.r + self.delta
        capital = tf.minimum((talent / rent) ** 2 / 4, 1.5 * x.a + 1e-6)
        return tf.maximum(super().earnings(x, z, q), talent * capital**0.5 - rent * capital)


@dataclass(frozen=True)
class PerpetualYouth(Savers):
    mortality: float = 0.02

    def death(self, x, z, q):
        return self.mortality

    def birth(self, x, z, q):
        return 0.0

    def earnings(self, x, z, q):
        return super().earnings(x, z, q) + self.mortality * x.a


@dataclass(frozen=True)
class PatienceTypes(Savers):
    levels: tuple = (0.4, 1.6, 0.4, 1.6)
    rates: tuple = ((0, 0.3, 0.02, 0), (0.3, 0, 0, 0.02), (0.02, 0, 0, 0.3), (0, 0.02, 0.3, 0))

    def discount(self, x, z, q):
        return x.pick([0.06, 0.06, 0.04, 0.04])


@dataclass(frozen=True)
class PublicDebt(Savers):
    repayment: float = 0.15

    def shocks(self):
        return [mfg.Shock("spending", 0.5, self.sigma)]

    def variables(self):
        return [mfg.Stock("D", 0.7, 1.3)]

    def prices(self, z, population):
        q = self.factor_prices(np.float64(0), population.mean(wealth) - z.D, 1.0)
        return q | {"tax": q["r"] * z.D + self.repayment * (z.D - 1)}

    def conditions(self, z, q, population):
        return {"D": q.r * z.D + z.spending - q.tax}

    def earnings(self, x, z, q):
        return (q.w - q.tax) * x.pick(self.levels)

    def aggregates(self, z, q, population):
        return {"K": population.mean(wealth) - z.D}


@dataclass(frozen=True)
class BondsAndCapital(mfg.TwoAssets):
    """The liquid account holds public debt, whose rate clears its market. A tax on labour pays the interest."""

    debt: float = 1.2

    def variables(self):
        return [mfg.Price("i", guess=self.liquid_rate)]

    def prices(self, z, population):
        return super().prices(z.z, population)

    def conditions(self, z, q, population):
        return {"i": population.mean(lambda x: x.b) - self.debt}

    def drift(self, c, x, z, q):
        liquid, illiquid = super().drift(c, x, z, q)
        return liquid + (z.i - self.liquid_rate) * x.b - z.i * self.debt * x.pick(self.labor), illiquid


@dataclass(frozen=True)
class ManyShocks(Savers):
    """The first `count` of seven shocks, each with its own persistence."""

    NAMES = ("tfp", "patience", "wear", "inequality", "wage_tax", "churn", "trend")
    count: int = 7

    def shocks(self):
        sizes = (0.01, 0.002, 0.002, 0.02, 0.01, 0.05, 0.004)
        shocks = zip(self.NAMES, (0.4, 0.6, 0.8, 0.3, 0.5, 1.0, 0.1), sizes)
        return [mfg.Shock(*each) for each in shocks][: self.count]

    def level(self, z, name):
        return 0.0 if name not in self.NAMES[: self.count] else z if self.count == 1 else getattr(z, name)

    def prices(self, z, population):
        found = self.factor_prices(self.level(z, "tfp") + self.level(z, "trend"), population.mean(wealth), 1.0)
        return {"r": found["r"] - self.level(z, "wear"), "w": found["w"] * (1 - self.level(z, "wage_tax"))}

    def earnings(self, x, z, q):
        return q.w * (x.pick(self.levels) + self.level(z, "inequality") * (x.pick(self.levels) - 1))

    def discount(self, x, z, q):
        return self.rho - self.level(z, "patience")

    def switching(self, x, z, q, values):
        return x.row(self.rates) * (1 + self.level(z, "churn"))


def rouwenhorst(count=7, spread=0.5, persistence=0.966):
    """Levels with a mean of one, and rates, whose log has that standard deviation and yearly autocorrelation."""
    logs, rates = mfg.rouwenhorst(persistence, spread, count)
    levels = np.exp(logs)
    shares = np.poly1d([0.5, 0.5]) ** (count - 1)
    return levels / (shares.coeffs @ levels), rates


CALM = {"sigma_monetary": 0.0, "sigma_patience": 0.0}
#: The cases with stored answers. Those are without aggregate risk, which matters only where conditions set prices.
CASES = {
    "unemployment": Jobs(),
    "no_benefit": Jobs(benefit=0.0),
    "borrowing_wedge": DearDebt(),
    "progressive_tax": Progressive(),
    "hours": Hours(),
    "superstars": MeasuredLabor(
        a_max=600.0, levels=(0.3, 1.0, 20.0), rates=((0, 0.1, 0), (0.1, 0, 0.002), (0.05, 0.05, 0))
    ),
    "uncertainty": Uncertainty(sigma_risk=0.02),
    "entrepreneurs": Occupations(),
    "portfolio": Projects(),
    "search_effort": Search(),
    "rouwenhorst": Savers(levels=rouwenhorst()[0], rates=rouwenhorst()[1]),
    "risk_averse": Savers(gamma=10.0, sigma=0.002),
    "perpetual_youth": PerpetualYouth(),
    "patience_types": PatienceTypes(),
    "regimes": Regimes(),
    "public_debt": PublicDebt(),
    "huggett": mfg.Huggett(sigma=0.0),
    "huggett_debt": mfg.Huggett(debt=2.0, a_min=0.0, sigma=0.0),
    "hank": mfg.Hank(**CALM),
    "hank_floor": mfg.Hank(floor=0.0, **CALM),
    "log_income": DiffusingLogIncome(),
    "two_assets": mfg.TwoAssets(),
}
LARGE_SHOCKS = {"huggett": {"z": -0.03}, "hank": {"patience": 0.035}}


def errors_at_rest(name, rest):
    """Relative errors of K and consumption, and absolute ones of the rates and of output."""
    answer, found = ANSWERS[name], {}
    steady = answer["steady"]
    if "K" in steady:
        found["K"] = gap(rest["K"], steady["K"])
    else:
        found |= {key: abs(rest[key] - steady[key]) for key in {"r", "Y", "inflation"} & set(steady)}
    if "consumption" in answer:
        a, rows = np.array(answer["wealth"]), range(len(answer["consumption"]))
        ours = np.array(
            [rest.policy({"a": a, "y": j - 0.5}) if name == "log_income" else rest.policy(a, j) for j in rows]
        )
        found["consumption"] = gap(ours if ours.ndim == 2 else ours[..., 0], answer["consumption"])
    return found


def at(path, result, times):
    return np.interp(times, path.t, path[result])


def small_response(solution, shock, horizon):
    """The response to a unit of a shock, as a function of (result, times). It has no terms of even order."""
    up, down = (solution.impulse_response({shock: size}, horizon, dt=0.05) for size in (1e-3, -1e-3))
    return lambda result, times: (at(up, result, times) - at(down, result, times)) / 2e-3


def response_error(name, respond):
    """The largest error of any response, over its peak.

    `respond(shock, horizon)` gives a function of (result, times).
    """
    answer, errors = ANSWERS[name], []
    for key, paths in answer.items():
        if key.startswith("response_to_"):
            read = respond(key.removeprefix("response_to_"), max(answer["times"]))
            errors += [gap_to_peak(read(result, answer["times"]), np.array(theirs)) for result, theirs in paths.items()]
    return max(errors)


def linear_error(name, economy):
    def respond(shock, horizon):
        response = mfg.linear_response(economy, shock, horizon)
        return lambda result, times: at(response, result, times)

    return response_error(name, respond)


def large_shock_error(name, path):
    answer = ANSWERS[name]
    moves = (
        (at(path, k, answer["times"]) - answer["steady"][k], np.array(v) - answer["steady"][k])
        for k, v in answer["after_large_shock"].items()
    )
    return max(gap_to_peak(*pair) for pair in moves)


def errors(name, solution):
    """A solution's errors against all that is stored for its case."""
    answer, found = ANSWERS[name], errors_at_rest(name, solution.steady_state())
    horizon = max(answer["times"])

    if "while_a_regime_lasts" in answer:
        good, bad = (solution.simulate(np.full(round(horizon / 0.05), z), 0.05) for z in (0.005, -0.005))
        found["response"] = max(
            gap_to_peak((at(good, k, answer["times"]) - at(bad, k, answer["times"])) / 0.01, np.array(v))
            for k, v in answer["while_a_regime_lasts"].items()
        )
    else:
        found["response"] = response_error(name, functools.partial(small_response, solution))
    if "after_large_shock" in answer:
        found["large_shock"] = large_shock_error(
            name, solution.impulse_response(LARGE_SHOCKS[name.split("_")[0]], horizon, dt=0.05)
        )
    return found
