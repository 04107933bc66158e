"""The mistakes that users make, and the method that each error must name."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import tensorflow as tf

import mfgsolve as mfg
from tests import economies

MISTAKES = [
    ("payoff", lambda self, c, x, z, q: np.log(c), "NumPy"),
    ("payoff", lambda self, c, x, z, q: math.log(c), "payoff"),
    ("payoff", lambda self, c, x, z, q: tf.cast(mfg.crra(c, 2.1), tf.float32), "float32"),
    ("payoff", lambda self, c, x, z, q: mfg.crra(c, 2.1) + tf.math.log(x.a - 1), "NaN or infinite at a="),
    ("payoff", lambda self, c, x, z, q: mfg.crra(c, 2.1) if x.a > 1 else 0, "payoff"),
    ("payoff", lambda self, c, x, z, q: None, "returned None"),
    ("drift", lambda self, c, x, z, q: q.w * np.array(self.labor) + q.r * x.a - c, "x.pick"),
    ("drift", lambda self, c, x, z, q: (q.w - c, 0.0), "returned 2 values"),
    ("drift", lambda self, c, x, z, q: q.wage - c, "no 'wage'"),
    ("control", lambda self, dv, x, z, q: dv.a**-self.gamma, "does not maximise the Hamiltonian"),
    ("control", lambda self, dv, x, z, q: None, "control"),
    ("switching", lambda self, x, z, q, values: x.row([[0, -0.4], [0.4, 0]]), "negative"),
    ("jumps", lambda self, x, z, q: [mfg.Jump(0.1, x.a - 1)], "mass leaves the range"),
    ("prices", lambda self, z, population: (0.01, 1.0), "Return a dict"),
    ("prices", lambda self, z, population: {"r": 0.01 * np.exp(z), "w": 1.0}, "NumPy"),
    ("aggregates", lambda self, z, q, population: {"K": np.sqrt(q.w)}, "NumPy"),
    ("outcomes", lambda self, c, dv, value, x, z, q: {"log": np.log(c)}, "NumPy"),
    ("shape", lambda self: {"wealth": -1}, "Return 1 or -1"),
    ("states", lambda self: ["a"], "list of State"),
]


@pytest.mark.parametrize(("method", "body", "message"), MISTAKES)
def test_mistake_is_named(method, body, message):
    broken = type("Broken", (mfg.KrusellSmith,), {method: body})()
    with pytest.raises(mfg.EconomyError, match=rf"^Broken\.{method}: ") as caught:
        mfg.check_economy(broken)
    assert caught.match(message)


def test_mass_that_drifts_away():
    class Runaway(economies.LinearQuadratic):
        def payoff(self, c, x, z, q):
            return x.x - 0.5 * c**2

        def drift(self, c, x, z, q):
            return c

    with pytest.raises(ValueError, match="no stationary equilibrium"):
        mfg.check_economy(Runaway())


@pytest.mark.slow
def test_markets_that_cannot_clear():
    class Restless(economies.LinearQuadratic):
        def prices(self, z, population):
            return {"m": -tf.sign(population.mean(lambda x: x.x) - 0.01)}

    with pytest.raises(mfg.EconomyError, match=r"Restless\.prices: no stationary equilibrium"):
        mfg.check_economy(Restless())


def test_missing_decorator_and_discount_rate():
    class Undecorated(mfg.Economy):
        rho: float = 0.05

    @dataclass(frozen=True)
    class Patient(mfg.Economy):
        beta: float = 0.95

    with pytest.raises(mfg.EconomyError, match="@dataclass"):
        Undecorated()
    with pytest.raises(mfg.EconomyError, match="no discount rate"):
        Patient()
