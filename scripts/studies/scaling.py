"""The cost of a step and of a simulation, and how they grow."""

from __future__ import annotations

import time
from typing import Any

import keras
import numpy as np
import pandas as pd
import tensorflow as tf

import mfgsolve as mfg
from mfgsolve.training.presets import PRESETS
from scripts.studies.cases import locations
from scripts.studies.store import Store, attempt
from tests.gallery import ManyShocks, rouwenhorst

BATCH = {"states": 64, "points": 32}
#: Pairs of sizes, a factor of ten apart, and one network too large for dense normal equations.
SIZES: dict[str, Any] = {
    "default": lambda: {},
    "grid points x 10": lambda: {"approximation": mfg.DiscreteState(1600)},
    "weights x 10": lambda: {"network": mfg.MLP((60, 60, 60))},
    "1,000 agents": lambda: {"approximation": mfg.FiniteAgent(1000)},
    "10,000 agents": lambda: {"approximation": mfg.FiniteAgent(10_000)},
    "20 locations": lambda: {"economy": locations(20)},
    "200 locations": lambda: {"economy": locations(200)},
    "the paper's DGM": lambda: {
        **{key: PRESETS["paper_discrete_state"]()[key] for key in ("approximation", "network")},
        "training": mfg.Training(),
    },
}


class Timed(Exception):
    """Ends a run once its steps have been timed."""


class Stopwatch(keras.callbacks.Callback):
    def __init__(self) -> None:
        super().__init__()
        self.times: list[float] = []

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self.times.append(time.perf_counter())
        if len(self.times) > 20 or (len(self.times) > 2 and self.times[-1] - self.times[0] > 4):
            raise Timed


def step_cost(size: str) -> dict[str, Any]:
    """Time a step, beside a float64 matrix product in the same process."""
    watch = Stopwatch()
    try:
        mfg.solve(
            **{"economy": mfg.KrusellSmith(), "training": mfg.Training(**BATCH), **SIZES[size]()},
            callbacks=[watch],
            verbose=False,
        )
    except Timed:
        step = float(np.median(np.diff(watch.times)))
    weights, rows = watch.model.network.count_params(), int(np.prod(watch.model.schedule.shape))
    square, times = tf.ones([1500, 1500], tf.float64), []
    for _ in range(6):
        tf.matmul(square, square).numpy()
        times.append(time.perf_counter())
    # Only the products of the linear system count as useful work; the blocked symmetric one does 10/16 of a full one.
    work = 2 * rows * weights * min(rows, weights) * (10 / 16 if weights <= rows else 1) + min(rows, weights) ** 3 / 3
    return {
        "weights": weights,
        "points": rows,
        "s a step": step,
        "share of matmul rate": work / step / (2 * 1500**3 / np.median(np.diff(times))),
    }


def growth(store: Store, options: Any) -> None:
    """Tabulate the time of a step and the peak memory at each size."""
    rows = {size: store.run(f"step-{i}", step_cost, size) for i, size in enumerate(SIZES)}
    store.table("growth", pd.DataFrame(rows).T.drop(columns="seconds"))


def _fan(path: Any, paths: int, horizon: float) -> dict[str, Any]:
    solution, started = mfg.load(path), time.perf_counter()
    mfg.plots.fan_chart(solution.simulate(horizon=horizon, dt=0.5, paths=paths))
    return {"seconds": time.perf_counter() - started}


def fan(store: Store, options: Any) -> None:
    """Time a fan chart at three sizes, with ten times the paths or the steps."""
    store.cost("ks")
    sizes = ((100, 100), (1000, 100), (100, 1000))
    store.table(
        "fan",
        pd.DataFrame(
            {f"{p} paths, {t} years": store.run(f"fan-{p}-{t}", _fan, store.path("ks"), p, t) for p, t in sizes}
        ).T,
    )


def _with_states(count: int) -> mfg.Economy:
    levels, rates = rouwenhorst(count)
    return mfg.KrusellSmith(labor=levels, switching_rates=rates, a_max=80.0)


def _breadth(economy: mfg.Economy, seed: int) -> dict[str, Any]:
    started = time.perf_counter()
    solution = attempt(economy=economy, seed=seed)
    solved = time.perf_counter()
    solution.simulate(horizon=20, dt=0.5, paths=100)
    found = {"seconds": solved - started, "s, 100 paths": time.perf_counter() - solved}
    return found | {"steps": len(solution.history), "passed": solution.accuracy.passed}


def breadth(store: Store, options: Any) -> None:
    """Tabulate the time and memory of whole solves, with more discrete states and with more shocks."""
    economies = {f"{count} shocks": ManyShocks(count=count) for count in (1, 2, 4, 7)}
    economies |= {f"{count} states": _with_states(count) for count in (2, 20)}
    rows = {name: store.run(f"breadth-{name}", _breadth, each, options.seeds[0]) for name, each in economies.items()}
    store.table("breadth", pd.DataFrame(rows).T)
