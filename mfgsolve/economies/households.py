"""What the economies with a bond market or two accounts share: households with uninsurable income risk."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

import tensorflow as tf
from numpy.typing import ArrayLike

from mfgsolve.economies.base import Economy
from mfgsolve.economies.helpers import adopt_labels, check_incomes, crra, labelled, mean_level, rate_matrix, yearly
from mfgsolve.economies.population import Named, Points, Shocks, Value
from mfgsolve.support import validation as check
from mfgsolve.support.labels import Label


@dataclass(frozen=True)
class Households(Economy):
    """Households with CRRA utility, whose income is in proportion to a level between which they switch.

    A subclass has the fields `gamma` and `switching_rates`, and names the one with the levels in `INCOMES`.
    """

    INCOMES: ClassVar[str] = "labor"
    labels: Sequence[Label] | None = field(default=None, kw_only=True)
    if TYPE_CHECKING:
        gamma: float = 2.0
        switching_rates: ArrayLike = ()

    def __post_init__(self) -> None:
        adopt_labels(self, self.INCOMES, "switching_rates")
        super().__post_init__()

    def validate(self) -> None:
        check.positive("gamma", self.gamma)
        check_incomes(self.INCOMES, getattr(self, self.INCOMES), self.switching_rates)
        self.discrete_states()
        self.states()

    @property
    def mean_income(self) -> float:
        """The stationary mean of the levels."""
        return mean_level(getattr(self, self.INCOMES), self.switching_rates)

    def discrete_states(self) -> int | Sequence[Label]:
        return labelled(self.labels, len(getattr(self, self.INCOMES)))

    def payoff(self, c: tf.Tensor, x: Points, z: Shocks, q: Named) -> Value:
        return crra(c, self.gamma)

    def switching(self, x: Points, z: Shocks, q: Named, values: tf.Tensor) -> Value:
        return x.row(rate_matrix(self.switching_rates, len(getattr(self, self.INCOMES))))

    def control(self, dv: Named, x: Points, z: Shocks, q: Named) -> Value:
        return dv.a ** (-1 / self.gamma)

    def shape(self) -> dict[str, int]:
        return {"a": -1}

    def units(self) -> dict[str, str]:
        return yearly(
            {
                "a": "wealth (goods)",
                "control": "consumption (goods a year)",
                "C": "consumption C (goods a year)",
                "K": "capital K (goods)",
                "Y": "output Y (goods a year)",
                "r": "real interest rate r (a year)",
                "w": "wage w (goods a year)",
            }
        )
