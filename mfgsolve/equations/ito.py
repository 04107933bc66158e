"""Itô's lemma, for any function f of the aggregate variables y, given how those move:

    drift of f    = f_y . drift + the sum over noises of loading' f_yy loading / 2 + the sum over jumps of rate (f' - f)
    loading of f  = f_y . loading

Half the second derivative along t -> y + t loading + t^2 drift gives a noise's term and the drift's at once.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import tensorflow as tf

from mfgsolve.economies.population import Named, Value, as_tensor
from mfgsolve.equations.tensors import zero_column
from mfgsolve.support import validation as check

#: A move of some of the variables, by name.
Change = Mapping[str, Value]
#: A function of the variables, or the name of one.
Function = Callable[[Named], Value] | str


class Leap(NamedTuple):
    """A jump of the variables, which a `shock` brings at a `rate`."""

    shock: str
    rate: tf.Tensor
    change: Change


class Ito:
    """The variables' `levels`, their `drifts` between jumps, their `loadings` by noise, and their `leaps`."""

    def __init__(self, levels: Change, drifts: Change, loadings: Mapping[str, Change], leaps: Sequence[Leap]) -> None:
        self.levels, self.drifts, self.loadings, self.leaps = levels, drifts, loadings, leaps
        self.zero = zero_column(*levels.values(), *drifts.values())

    def at(self, function: Function, change: Change | None = None) -> tf.Tensor:
        """Return a function's value after a change."""
        z = Named({**self.levels, **{name: self.levels[name] + amount for name, amount in (change or {}).items()}})
        return as_tensor(z[function] if isinstance(function, str) else function(z))

    def _stacked(self, changes: Sequence[Change]) -> Change:
        """Return some changes as one, with a point for each."""
        return {name: tf.concat([each[name] + self.zero for each in changes], 1) for name in self.drifts}

    def drift(self, function: Function) -> tf.Tensor:
        """Return a function's expected rate of change, jumps included."""
        firsts = [*self.loadings.values()] or [dict.fromkeys(self.drifts, 0.0)]
        first, t = self._stacked(firsts), tf.tile(self.zero, [1, len(firsts), 1])
        with tf.GradientTape(watch_accessed_variables=False) as outer:
            outer.watch(t)
            with tf.GradientTape(watch_accessed_variables=False) as inner:
                inner.watch(t)
                curves = {name: t * (first[name] + t * drift / len(firsts)) for name, drift in self.drifts.items()}
                along = self.at(function, curves)
            slopes = inner.gradient(along, t, unconnected_gradients="zero")
        terms = [outer.gradient(slopes, t, unconnected_gradients="zero") / 2]
        if self.leaps:
            after = self.at(function, self._stacked([leap.change for leap in self.leaps]))
            terms.append(tf.concat([leap.rate + self.zero for leap in self.leaps], 1) * (after - self.at(function)))
        return tf.reduce_sum(tf.concat(terms, 1), 1, keepdims=True)

    def loading(self, function: Function, shock: str) -> tf.Tensor:
        """Return a function's loading on the Brownian motion of a shock or stock."""
        loadings, t = check.choose("z.loading's shock", shock, self.loadings), tf.identity(self.zero)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(t)
            along = self.at(function, {name: t * loading for name, loading in loadings.items()})
        return tape.gradient(along, t, unconnected_gradients="zero")

    def after(self, function: Function, shock: str, disasters: Mapping[str, Leap]) -> tf.Tensor:
        """Return a function's value just after one of some disasters."""
        return self.at(function, check.choose("z.after's disaster", shock, disasters).change)
