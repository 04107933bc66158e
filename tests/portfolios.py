"""Economies whose shocks move their agents, and an independent calculation of small portfolios."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

import mfgsolve as mfg
from tests.investors import ANSWERS


def krueger_lustig(name):
    given = ANSWERS[f"krueger_lustig_{name}"]["parameters"]
    disasters = {"disaster_rate": given.get("lam", 0.0), "disaster_size": 1 - given.get("jump", 1.0)}
    return mfg.StockMarket(gamma=given["gamma"], eis=given["psi"], **disasters)


def krueger_lustig_errors(name, solution):
    """Return the errors: in r in basis points, and else in percent."""
    answer, rest = ANSWERS[f"krueger_lustig_{name}"], solution.steady_state()
    found = {key: rest[key] for key in ("premium", "price_dividend")} | {"gini": rest.distribution.gini()}
    errors = {key: 100 * abs(value / answer[key] - 1) for key, value in found.items()}
    consumption = solution.policy(answer["parameters"]["at"], [[0], [1]])
    errors["consumption"] = 100 * np.abs(consumption / answer["consumption"] - 1).max()
    return errors | {"r": 1e4 * abs(rest["r"] - answer["r"])}


def seven_incomes(**options):
    levels, rates = mfg.rouwenhorst(0.87, 0.5, 7)
    return mfg.StockMarket(endowment=np.exp(levels), switching_rates=rates, participation=0.5, a_max=60.0, **options)


@dataclass(frozen=True)
class NoBond(mfg.StockMarket):
    """Everyone holds the tree, so finite differences serve."""

    supply: float = 0.0

    exposure = mfg.Economy.exposure

    def conditions(self, z, q, population):
        return super().conditions(z, q, population) | ({"supply": z.supply - self.supply} if self.supply else {})

    def aggregates(self, z, q, population):
        return {}


def linear_positions(market, rounds=3, size=2e-3):
    """Return wealth [node], and the positions [node, state] and the masses in the limit of a small cycle.

    They make the loading of log marginal utility the same for all whom no bound holds. Loadings come from
    perfect-foresight paths, which start from the wealth that the positions have moved.
    """
    economy = NoBond(**vars(market), supply=mfg.stationary_equilibrium(NoBond(**vars(market)))["supply"])
    rest = mfg.stationary_equilibrium(economy)
    a, mass = rest.distribution.axes[0], rest.distribution.masses
    states, steps = np.arange(mass.shape[1]), np.arange(161) / 2
    cycle = -np.diff(np.exp(-market.reversion * steps)) / (market.reversion / 2)
    risk = market.gamma * np.gradient(np.log(rest.policy(a[:, None], states)), a, axis=0)
    high, position = a[:, None] + 0 * mass, 0 * mass
    low, price = high * (1 - market.leverage * (states < len(market.endowment))), 0.0
    for _ in range(rounds):
        paths = []
        for side in (size, -size):
            moved = np.clip(a[:, None] - side * price * position, a[0], a[-1])
            cell = np.clip(np.searchsorted(a, moved) - 1, 0, len(a) - 2)
            up, start = (moved - a[cell]) / np.diff(a)[cell], 0 * mass
            np.add.at(start, (cell, states), mass * (1 - up))
            np.add.at(start, (cell + 1, states), mass * up)
            start = mfg.Distribution(rest.distribution.axes, start)
            paths.append(mfg.finite_difference_transition(economy, {"cycle": side * cycle}, dt=0.5, start=start))
        price = np.log(paths[0]["price"][0] / paths[1]["price"][0]) / (2 * size)
        eating = np.log(paths[0].policy(a[:, None], states) / paths[1].policy(a[:, None], states)) / (2 * size)

        def wanted(price_of_risk, eating=eating, price=price):
            return np.clip((market.gamma * eating - price_of_risk) / (risk * price), low, high)

        position = wanted(optimize.brentq(lambda k, wanted=wanted: np.sum(mass * wanted(k)), -50, 50))
    return a, position, mass


def gap_to_linear_positions(market, solution):
    """Return the mean gap in the holders' positions, over their mean size."""
    a, theirs, mass = linear_positions(replace(market, sigma=0.0))
    inside, holders = a <= market.a_max, np.arange(len(market.endowment))
    theirs, mass = theirs[inside][:, holders], mass[inside][:, holders]
    return np.sum(mass * np.abs(solution.position(a[inside, None], holders) - theirs)) / np.sum(mass * np.abs(theirs))


@dataclass(frozen=True)
class CapitalQuality(mfg.KrusellSmith):
    """A Brownian motion changes how much capital there is. Households may hold bonds in its place."""

    sigma_quality: float = 0.02
    a_min: float = 0.0

    def shocks(self):
        return [*super().shocks(), mfg.Noise("quality")]

    def prices(self, z, population):
        return super().prices(z.z, population)

    def exposure(self, c, x, z, q):
        bond = mfg.Position({"quality": -self.sigma_quality}, low=-2 * x.a, high=x.a)
        return {"quality": self.sigma_quality * x.a, "bond": bond}

    def aggregates(self, z, q, population):
        return super().aggregates(z, q, population) | {"premium": -z.expected_return()}


@dataclass(frozen=True)
class DestroyedCapital(mfg.KrusellSmith):
    """A disaster destroys a share of everyone's capital."""

    rate: float = 0.03
    loss: float = 0.15
    a_min: float = 0.0

    def shocks(self):
        return [*super().shocks(), mfg.Disaster("crash", self.rate)]

    def prices(self, z, population):
        return super().prices(z.z, population)

    def exposure(self, c, x, z, q):
        return {"crash": -self.loss * x.a}


@dataclass(frozen=True)
class LongBonds(mfg.Hank):
    """Public debt is in nominal bonds that mature at a rate, and wealth is their real face value.

    Households also trade bills. `bonds` is how many long ones a unit of goods buys.
    """

    maturing: float = 0.5

    def variables(self):
        return [*super().variables(), mfg.Forward("bonds", guess=1.0)]

    def prices(self, z, population):
        income = (z.r_star + self.maturing) * z.bonds - self.maturing - z.inflation
        return super().prices(z, population) | {"income": income, "y": z.Y - income * self.debt / z.bonds}

    def drift(self, c, x, z, q):
        return q.income * x.a + (q.y * x.pick(self.endowment) / self.mean_income - c) * z.bonds

    def control(self, dv, x, z, q):
        return (dv.a * z.bonds) ** (-1 / self.gamma)

    def exposure(self, c, x, z, q):
        return {"bills": mfg.Position(lambda z: z.bonds, low=-x.a, high=x.a)}

    def conditions(self, z, q, population):
        return super().conditions(z, q, population) | {"bonds": z.bonds * (z.expected_return() - q.r + q.income)}

    def aggregates(self, z, q, population):
        premium = z.drift(lambda z: 1 / z.bonds) * z.bonds + z.drift("bonds") / z.bonds - z.expected_return()
        return super().aggregates(z, q, population) | {"term_premium": premium}
