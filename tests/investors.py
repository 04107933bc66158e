"""Economies without a distribution whose asset prices are known. None of them spells out Itô's lemma."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tensorflow as tf

import mfgsolve as mfg

ANSWERS = json.loads((Path(__file__).parent / "data" / "asset_prices.json").read_text())


def pricing(z, kernel, discount, claim, noises):
    """Return the results of a claim's price, given marginal utility and the rate at which it is discounted."""
    r = discount - z.drift(kernel) / kernel(z)
    found = {f"price_of_risk_{k}": -z.loading(kernel, name) / kernel(z) for k, name in enumerate(noises)}
    return found | {
        "r": r,
        "premium": 1 / z.price_dividend + z.drift(claim) / claim(z) - r,
        "volatility": tf.sqrt(sum((z.loading(claim, name) / claim(z)) ** 2 for name in noises)),
    }


@dataclass(frozen=True)
class Endowment(mfg.Economy):
    """One investor with recursive utility, and a claim to output raised to the power `leverage`."""

    rho: float = 0.02
    gamma: float = 4.0
    psi: float = 1.0
    mu: float = 0.02
    sigma: float = 0.03
    lam: float = 0.0
    jump: float = 1.0
    leverage: float = 1.0

    noises = ("output",)

    def shocks(self):
        return [mfg.Noise("output"), *([mfg.Disaster("crash", self.lam)] if self.lam else [])]

    def trend(self):
        return mfg.Trend("Y", self.mu, {"output": self.sigma} | ({"crash": self.jump - 1} if self.lam else {}))

    def variables(self):
        return [self.trend(), mfg.Price("utility"), mfg.Price("price_dividend", guess=10.0)]

    def consumption(self, z):
        return z.Y

    def value(self, z):
        return mfg.crra(z.Y * tf.exp(z.utility), self.gamma)

    def kernel(self, z):
        return self.consumption(z) ** (-1 / self.psi) * (z.Y * tf.exp(z.utility)) ** (1 / self.psi - self.gamma)

    def claim(self, z):
        return self.consumption(z) ** self.leverage * z.price_dividend

    def impatience(self, z):
        flow = mfg.epstein_zin(self.consumption(z), self.value(z), self.rho, self.gamma, self.psi)
        return self.rho + (self.gamma - 1 / self.psi) * flow / tf.exp((1 - self.gamma) * z.utility)

    def conditions(self, z, q, population):
        def worth(z):
            return self.kernel(z) * self.claim(z)

        flow = mfg.epstein_zin(self.consumption(z), self.value(z), self.rho, self.gamma, self.psi)
        return {
            "utility": (flow + z.drift(self.value)) * tf.exp((self.gamma - 1) * z.utility),
            "price_dividend": 1 + z.price_dividend * (z.drift(worth) / worth(z) - self.impatience(z)),
        }

    def aggregates(self, z, q, population):
        return pricing(z, self.kernel, self.impatience(z), self.claim, self.noises)


@dataclass(frozen=True)
class MeanReverting(Endowment):
    eta: float = 0.2

    def shocks(self):
        return [mfg.Shock("output", self.eta, self.sigma)]

    def trend(self):
        return mfg.Trend("Y", 0.0)

    def consumption(self, z):
        return tf.exp(z.output)


@dataclass(frozen=True)
class LongRunRisk(Endowment):
    eta: float = 0.25
    sigma_x: float = 0.008

    noises = ("output", "x")

    def shocks(self):
        return [mfg.Noise("output"), mfg.Shock("x", self.eta, self.sigma_x)]

    def trend(self):
        return mfg.Trend("Y", lambda z: self.mu + z.x, {"output": self.sigma})


@dataclass(frozen=True)
class Wachter(Endowment):
    """The rate of disasters follows a square-root process."""

    mean: float = 0.0355
    eta: float = 0.08
    sigma_lam: float = 0.067
    highest: float = 0.8

    noises = ("output", "rate")

    def shocks(self):
        return [mfg.Noise("output"), mfg.Disaster("crash", lambda z: z.rate)]

    def trend(self):
        return mfg.Trend("Y", self.mu, {"output": self.sigma, "crash": self.jump - 1})

    def variables(self):
        return [*super().variables(), mfg.Stock("rate", 0.0, self.highest, guess=self.mean)]

    def conditions(self, z, q, population):
        law = self.eta * (self.mean - z.rate), self.sigma_lam * tf.sqrt(z.rate)
        return super().conditions(z, q, population) | {"rate": law}


@dataclass(frozen=True)
class CapitalDisasters(Endowment):
    """Output is linear in capital, which is costly to adjust."""

    A: float = 0.11
    adjustment: float = 10.0
    depreciation: float = 0.01

    def trend(self):
        def growth(z):
            return z.investment - self.adjustment * z.investment**2 / 2 - self.depreciation

        return mfg.Trend("Y", growth, {"output": self.sigma, "crash": self.jump - 1})

    def variables(self):
        trend, _, price = super().variables()
        return [trend, mfg.Price("utility", guess=np.log(self.A)), price, mfg.Price("investment")]

    def consumption(self, z):
        return z.Y * (self.A - z.investment)

    def conditions(self, z, q, population):
        return super().conditions(z, q, population) | {
            "investment": self.claim(z) * (1 - self.adjustment * z.investment) - 1
        }


@dataclass(frozen=True)
class Merton(mfg.Economy):
    """An investor at given prices, whose wealth is a trend."""

    rho: float = 0.04
    gamma: float = 4.0
    psi: float = 1.0
    r: float = 0.02
    premium: float = 0.05
    sigma: float = 0.18
    lam: float = 0.0
    jump: float = 1.0

    def shocks(self):
        return [mfg.Noise("stock"), *([mfg.Disaster("crash", self.lam)] if self.lam else [])]

    def risks(self):
        return {"stock": self.sigma} | ({"crash": self.jump - 1} if self.lam else {})

    def excess(self, z):
        """The stock's excess return between crashes."""
        return self.premium + self.lam * (1 - self.jump)

    def consumed(self, z):
        return self.rho**self.psi * tf.exp((1 - self.psi) * z.utility)

    def variables(self):
        own = {name: lambda z, amount=amount: z.risky_share * amount for name, amount in self.risks().items()}
        return [
            mfg.Trend("W", lambda z: self.r + z.risky_share * self.excess(z) - self.consumed(z), own),
            mfg.Trend("S", self.excess, self.risks()),
            mfg.Price("utility", guess=np.log(self.rho)),
            mfg.Price("risky_share"),
        ]

    def conditions(self, z, q, population):
        def value(z):
            return mfg.crra(z.W * tf.exp(z.utility), self.gamma)

        def marginal(z):
            return z.W**-self.gamma * tf.exp((1 - self.gamma) * z.utility)

        flow = mfg.epstein_zin(self.consumed(z), value(z), self.rho, self.gamma, self.psi)
        return {
            "utility": (flow + z.drift(value)) / marginal(z),
            "risky_share": (z.drift(lambda z: z.S * marginal(z)) - z.drift(marginal)) / marginal(z),
        }

    def aggregates(self, z, q, population):
        return {"consumption_wealth": self.consumed(z)}


@dataclass(frozen=True)
class Hedging(Merton):
    """The Sharpe ratio reverts to its mean, and is correlated with the stock."""

    mean: float = 0.3
    eta: float = 0.17
    sigma_sharpe: float = 0.12
    correlation: float = -0.9

    def shocks(self):
        return [mfg.Noise("stock"), mfg.Shock("sharpe", self.eta, self.sigma_sharpe, mean=self.mean)]

    def risks(self):
        return {"sharpe": self.correlation * self.sigma, "stock": (1 - self.correlation**2) ** 0.5 * self.sigma}

    def excess(self, z):
        return z.sharpe * self.sigma


@dataclass(frozen=True)
class BasakCuoco(mfg.Economy):
    """Two types have log utility. Only the first, which has a `share` of wealth, may hold the tree."""

    rho: float = 0.04
    rho_holders: float = 0.05
    rho_others: float = 0.03
    mu: float = 0.02
    sigma: float = 0.05

    def shocks(self):
        return [mfg.Noise("output")]

    def variables(self):
        prices = [mfg.Price(name) for name in ("r", "share_drift", "share_volatility")]
        return [mfg.Trend("Y", self.mu, {"output": self.sigma}), mfg.Stock("share", 0.01, 1.0), *prices]

    def tree(self, z):
        return z.Y / (z.share * self.rho_holders + (1 - z.share) * self.rho_others)

    def holders(self, z):
        return 1 / (z.share * self.tree(z))

    def conditions(self, z, q, population):
        def others(z):
            return (1 - z.share) * self.tree(z)

        return {
            "share": (z.share_drift, {"output": z.share_volatility}),
            "share_drift": z.drift(others) - (z.r - self.rho_others) * others(z),
            "share_volatility": z.loading(others, "output"),
            "r": z.drift(self.holders) / self.holders(z) - self.rho_holders + z.r,
        }

    def aggregates(self, z, q, population):
        return {
            "price_of_risk": -z.loading(self.holders, "output") / self.holders(z),
            "volatility": z.loading(self.tree, "output") / self.tree(z),
            "premium": (1 + z.drift(self.tree)) / self.tree(z) - z.r,
            "price_dividend": self.tree(z),
        }


@dataclass(frozen=True)
class TwoTypes(mfg.Economy):
    """Gârleanu and Panageas (2015): overlapping generations of two types. The first has a `share` of all wealth."""

    rho: float = 0.02
    death: float = 0.025
    born_first: float = 0.2
    mu: float = 0.02
    sigma: float = 0.04
    labour: float = 0.7
    profile: tuple = (1.0,)
    decay: tuple = (0.0,)
    gamma: tuple = (2.0, 8.0)
    psi: tuple = (0.5, 0.125)

    def shocks(self):
        return [mfg.Noise("output")]

    def variables(self):
        guesses = {f"utility{i}": np.log(self.rho + self.death) for i in (0, 1)} | {"r": self.rho}
        guesses |= {f"wages{k}": 1 / (self.rho + self.death + rate) for k, rate in enumerate(self.decay)}
        guesses |= dict.fromkeys(("price_of_risk", "share_drift", "share_volatility"), 0.0)
        prices = [mfg.Price(name, guess=guess) for name, guess in guesses.items()]
        return [mfg.Trend("Y", self.mu, {"output": self.sigma}), mfg.Stock("share", 0.0, 1.0), *prices]

    def consumed(self, z, i):
        return (self.rho + self.death) ** self.psi[i] * tf.exp((1 - self.psi[i]) * z[f"utility{i}"])

    def wealth(self, z):
        return z.Y / (z.share * self.consumed(z, 0) + (1 - z.share) * self.consumed(z, 1))

    def wages(self, z, ages):
        """The worth of the wages of the newborn, or with `ages` of all who are alive."""
        living = np.array(self.profile) * self.death / (self.death + np.array(self.decay))
        weights = self.labour * (living if ages else np.array(self.profile)) / living.sum()
        return z.Y * sum(weight * z[f"wages{k}"] for k, weight in enumerate(weights))

    def tree(self, z):
        return self.wealth(z) - self.wages(z, ages=True)

    def conditions(self, z, q, population):
        def first(z):
            return z.share * self.wealth(z)

        found, risks, kappa = {}, [], z.price_of_risk
        for i, (gamma, psi) in enumerate(zip(self.gamma, self.psi)):
            level = f"utility{i}"

            def utility(z, level=level, gamma=gamma):
                return mfg.crra(tf.exp(z[level]), gamma)

            hedge, size = (1 - gamma) * z.loading(level, "output"), (1 - gamma) * utility(z)
            risks.append((kappa + hedge) / gamma)
            flow = mfg.epstein_zin(self.consumed(z, i), utility(z), self.rho + self.death, gamma, psi)
            saving = z.r + self.death - self.consumed(z, i) + gamma * risks[i] ** 2 / 2
            found[level] = (flow + z.drift(utility)) / size + saving
        for k, rate in enumerate(self.decay):

            def claim(z, k=k):
                return z.Y * z[f"wages{k}"]

            found[f"wages{k}"] = (
                1 + z.drift(claim) - kappa * z.loading(claim, "output") - (z.r + self.death + rate) * claim(z)
            )
        growth = [z.r + kappa * risk - self.consumed(z, i) for i, risk in enumerate(risks)]
        newborn, wealth = self.death * self.wages(z, ages=False), self.wealth(z)
        return found | {
            "share": (z.share_drift, {"output": z.share_volatility}),
            "share_volatility": z.loading(first, "output") - risks[0] * first(z),
            "share_drift": z.drift(first) - growth[0] * first(z) - self.born_first * newborn,
            "price_of_risk": z.loading(self.wealth, "output") / wealth - z.share * risks[0] - (1 - z.share) * risks[1],
            "r": (z.drift(self.wealth) - newborn) / wealth - z.share * growth[0] - (1 - z.share) * growth[1],
        }

    def aggregates(self, z, q, population):
        return {
            "volatility": z.loading(self.tree, "output") / self.tree(z),
            "price_dividend": self.tree(z) / (1 - self.labour),
        }


#: Each stored answer's economy, and the shock or stock along which it is given.
CASES = {
    **dict.fromkeys(("iid_crra", "iid_recursive", "disasters_crra", "disasters_recursive"), (Endowment, None)),
    **dict.fromkeys(("mean_reverting_crra", "mean_reverting_recursive"), (MeanReverting, "output")),
    **dict.fromkeys(("long_run_risk_unit_eis", "long_run_risk"), (LongRunRisk, "x")),
    "capital_disasters": (CapitalDisasters, None),
    "wachter": (Wachter, "rate"),
    **dict.fromkeys(("merton", "merton_disasters"), (Merton, None)),
    "hedging": (Hedging, "sharpe"),
    **dict.fromkeys(("basak_cuoco", "basak_cuoco_impatient"), (BasakCuoco, "share")),
    **dict.fromkeys(("two_types_crra", "two_types_recursive", "garleanu_panageas"), (TwoTypes, "share")),
}


def economy_of(name, **changes):
    parameters = {key: value for key, value in ANSWERS[name]["parameters"].items() if key not in ("at", "n")}
    return CASES[name][0](**parameters | changes)


def errors_of(name):
    """Return the largest error of each result that is stored: in r in basis points, and else in percent."""
    answer, along = ANSWERS[name], CASES[name][1]
    table = mfg.aggregate_equilibrium(economy_of(name)).at(**({along: answer["parameters"]["at"]} if along else {}))
    if "price_of_risk_0" in table:
        answer = answer | {f"price_of_risk_{k}": each for k, each in enumerate(np.atleast_2d(answer["price_of_risk"]))}
    sizes = {key: 1e-4 if key == "r" else np.abs(answer[key]).max() / 100 for key in set(answer) & set(table)}
    sizes |= {key: np.abs(answer[key]) / 100 for key in sizes if key not in ("r", "share_drift")}
    return {
        key: float(np.max(np.abs(table[key] - np.array(answer[key])) / size)) for key, size in sorted(sizes.items())
    }


@dataclass(frozen=True)
class Intermediary(BasakCuoco):
    """Households may put up to `outside` times the specialists' wealth into the intermediaries that hold the tree."""

    outside: float = 2.0

    def conditions(self, z, q, population):
        def specialists(z):
            return z.share * self.tree(z)

        equity = tf.minimum((1 + self.outside) * z.share, 1.0)
        risk = z.loading(self.tree, "output") / self.tree(z) / equity
        return super().conditions(z, q, population) | {
            "share_volatility": z.loading(specialists, "output") - risk * specialists(z),
            "share_drift": (1 + z.drift(self.tree)) / self.tree(z) - z.r - equity * risk**2,
        }
