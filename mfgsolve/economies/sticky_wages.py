"""The nominal side that the New Keynesian economies share: a Taylor rule with a floor, and a Phillips curve."""

from __future__ import annotations

from typing import Any

import tensorflow as tf

from mfgsolve.economies.population import Named, Value
from mfgsolve.economies.spaces import Shock
from mfgsolve.economies.variables import Constant
from mfgsolve.support import validation as check

#: An economy with the parameters of `Hank`.
Nominal = Any


def check_sticky_wages(economy: Nominal) -> None:
    """Refuse parameters of the rule, the curve or the shocks that make no sense."""
    for name in ("slope", "frisch", "eta"):
        check.positive(name, getattr(economy, name))
    for name in ("taylor", "sigma_monetary", "sigma_patience"):
        check.not_negative(name, getattr(economy, name))
    floor, rho = economy.floor, economy.rho
    low = floor is None or check.number("floor", floor) < rho
    check.require(low, "floor", floor, f"the stationary rate is below rho={rho:g}, so give less, or None")


def demand_shocks(economy: Nominal) -> list[Shock]:
    """Return the shocks to the rule and to patience."""
    sigmas = {"monetary": economy.sigma_monetary, "patience": economy.sigma_patience}
    return [Shock(name, economy.eta, sigma, min_width=0.04) for name, sigma in sigmas.items()]


def natural_rate(economy: Nominal) -> Constant:
    """Return r_star, with a guess above the floor."""
    floor, rho = economy.floor, economy.rho
    return Constant("r_star", guess=rho / 4 if floor is None else max(rho / 4, (3 * floor + rho) / 4))


def nominal_rate(economy: Nominal, z: Named) -> tf.Tensor:
    """Return the rate that the rule sets."""
    rule = z.r_star + economy.taylor * z.inflation + z.monetary
    return rule if economy.floor is None else tf.maximum(rule, economy.floor)


def phillips_curve(economy: Nominal, z: Named, hours: tf.Tensor) -> dict[str, Value]:
    """Return the conditions of inflation and of r_star."""
    pressure = economy.slope * (hours ** (economy.gamma + 1 / economy.frisch) - 1)
    return {"inflation": economy.rho * z.inflation - pressure, "r_star": z.inflation}
