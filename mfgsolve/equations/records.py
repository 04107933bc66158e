"""The tuples of tensors that an economy's primitives take and return."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf


class AgentState(NamedTuple):
    """All that an agent's primitives read. `prices` holds those of `Economy.prices`, and then the solved variables."""

    x: tf.Tensor
    indicator: tf.Tensor
    exogenous: tf.Tensor
    prices: tf.Tensor


class AggregateState(NamedTuple):
    """The shocks, stocks and calibrated parameters, and the distribution, for a batch of economies.

    As tensors they are [aggregate state, 1, entry], and a population as its approximation holds it. In simulation they
    are arrays [aggregate state, entry], and the masses [aggregate state, node].
    """

    exogenous: tf.Tensor | np.ndarray
    population: tf.Tensor | np.ndarray


class Flow(NamedTuple):
    """What the control affects: the payoff, and each continuous state's drift and variance."""

    payoff: tf.Tensor
    drift: tf.Tensor
    variance: tf.Tensor


class Events(NamedTuple):
    """What the control does not affect.

    `surplus` is the part of the gain from switching that is not a rate times a change in value. `discount` includes the
    rate of death. `births` has the rate at which the agent is replaced by one in each discrete state, at `birthplace`;
    both are empty where nobody dies.
    """

    rates: tf.Tensor
    surplus: tf.Tensor
    jump_rates: tf.Tensor
    jump_targets: tf.Tensor
    discount: tf.Tensor
    births: tf.Tensor
    birthplace: tf.Tensor


class Conditions(NamedTuple):
    """The conditions of the solved variables and then the stocks, and the stocks' volatilities."""

    values: tf.Tensor
    volatility: tf.Tensor


def control_names(count: int) -> list[str]:
    """Return the names under which results report so many controls."""
    return ["control"] if count == 1 else [f"control[{k}]" for k in range(count)]
