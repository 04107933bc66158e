"""The best Taylor rule at the floor, beside a grid."""

from __future__ import annotations

import dataclasses
import itertools
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

import mfgsolve as mfg
from scripts.studies.store import Store


@dataclasses.dataclass(frozen=True)
class Ruled(mfg.Hank):
    """The rule answers output too."""

    on_output: float = 0.0

    def prices(self, z: Any, population: mfg.Population) -> dict[str, Any]:
        i = tf.maximum(z.r_star + self.taylor * z.inflation + self.on_output * (z.Y - 1) + z.monetary, self.floor)
        return {"i": i, "r": i - z.inflation, "y": z.Y - (i - z.inflation) * self.debt}


RULED, BOUNDS = Ruled(floor=0.0, sigma_patience=0.009), {"taylor": (1.3, 3.0), "on_output": (0.0, 0.5)}


def _best_rule(seed: int) -> dict[str, Any]:
    try:
        best, refused = mfg.optimize(RULED, BOUNDS, method="global", seed=seed, verbose=False), ""
    except mfg.ConvergenceError as error:
        if not isinstance(best := error.solution, mfg.Optimum):
            return {"refused": str(error)[:400]}
        refused = str(error)
    return best.values | {"gain": best.objective, "error": best.error, "refused": refused}


def _worth(values: dict[str, float], seed: int) -> dict[str, float]:
    welfare = mfg.solve(dataclasses.replace(RULED, **values), seed=seed + 2, verbose=False).welfare(
        paths=512, seed=seed
    )
    return values | {"gain": welfare["consumption_equivalent"]}


def best_rule(store: Store, options: Namespace) -> None:
    """Tabulate the best two coefficients of a Taylor rule, beside a grid with a solution for each point."""
    seed = options.seeds[0]
    runs = {"optimize": store.run(f"rule-{seed}", _best_rule, seed)}
    points = {"its values": {name: runs["optimize"][name] for name in BOUNDS}} if "gain" in runs["optimize"] else {}
    grid = itertools.product(*(np.linspace(*ends, options.count or 3).tolist() for ends in BOUNDS.values()))
    points |= {f"{first:g}, {second:g}": dict(zip(BOUNDS, (first, second))) for first, second in grid}
    runs |= {name: store.run(f"rule-{seed}-{name}", _worth, values, seed) for name, values in points.items()}
    store.table("best-rule", pd.DataFrame(runs).T)
