"""Time to a given accuracy: the default, the paper's presets, and the Krusell-Smith algorithm."""

from __future__ import annotations

import sys
import time
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import mfgsolve as mfg
from mfgsolve.master_equation.simulator import Simulator
from mfgsolve.grids.distribution import masses_on
from mfgsolve.training.presets import PAPER_STEPS, PRESETS
from scripts.studies.store import Store, attempt
from tests import references as ref

#: The paper's consumption MSE, and a far smaller one.
GOALS = (5e-5, 1e-7)
WEALTH = np.linspace(1e-6, 20, 400)


class Watch(keras.callbacks.Callback):
    """Records the consumption MSE against finite differences as training goes. Its own time does not count.

    The guess is the stationary solution, which is the answer at this distribution, so the record starts when the guess
    has left the loss.
    """

    def __init__(self, truth: Any) -> None:
        super().__init__()
        self.truth, self.curve = truth, []
        self.simulator, self.started = None, time.perf_counter()

    def elapsed(self) -> float:
        """Return the seconds that the solve has had."""
        return time.perf_counter() - self.started

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        elapsed, options = self.elapsed(), self.model.objective.options
        free = int(self.model.optimizer.iterations) > options.pretrain_steps + options.handover_steps
        if not free or (self.curve and elapsed < 1.02 * self.curve[-1][0] and not self.model.stop_training):
            return
        self.simulator = self.simulator or Simulator(self.model.objective.market)
        grid = self.simulator.grid
        control = self.simulator.dynamics(
            np.zeros((1, 1)), masses_on(grid, [0, 1], self.truth.distribution, "truth")[None]
        )[1].control
        gaps = [
            np.interp(WEALTH, grid.axes[0], control[0, state::2, 0] - self.truth.policy(grid.axes[0], state))
            for state in (0, 1)
        ]
        self.curve.append((elapsed, float(np.mean(np.square(gaps)))))
        print(f"{elapsed:6.0f} s  loss {logs['loss']:.1e}  MSE {self.curve[-1][1]:.1e}", file=sys.stderr, flush=True)
        self.started = time.perf_counter() - elapsed


class Clock(keras.callbacks.Callback):
    """Sets the step count from the time, so that every schedule runs its course in `limit` seconds on any machine."""

    def __init__(self, watch: Watch, steps: int, limit: float) -> None:
        super().__init__()
        self.watch, self.steps, self.limit, self.first = watch, steps, limit, 0.0

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self.first = self.first or self.watch.elapsed()
        progress = (self.watch.elapsed() - self.first) / max(self.limit - self.first, 1e-9)
        counter = self.model.optimizer.iterations
        counter.assign(max(int(counter), int(min(progress, 1) * self.steps)))
        self.model.stop_training |= self.watch.elapsed() > self.limit


def network_run(preset: str | None, minutes: float, path: Path) -> dict[str, Any]:
    """Train, keep the solution, and compare it with finite differences."""
    watch = Watch(mfg.stationary_equilibrium(mfg.KrusellSmith()))
    options, callbacks = {}, [watch]
    if preset:
        # More steps than any machine takes in the time, so that the clock alone ends the run.
        steps = 10 * PAPER_STEPS[preset]
        options, callbacks = PRESETS[preset](steps), [Clock(watch, steps, 60 * minutes), watch]
    solution = attempt(economy=mfg.KrusellSmith(), callbacks=callbacks, **options)
    solution.save(path)
    return {"curve": watch.curve, "steps": len(solution.history)}


def reached(path: Path) -> dict[str, Any]:
    """Return errors of a run's solution that a copy of the stationary solution cannot get right."""
    solution = mfg.load(path)
    return {
        "residual MSE": solution.accuracy.residual_mse,
        "K %": 100 * ref.gap(solution.steady_state()["K"], ref.KS["K"]),
        "response %": 100 * ref.response_gap(solution, ref.KS),
    }


def arrival(seconds: np.ndarray, errors: np.ndarray, goal: float) -> str:
    """Return when the error first falls below a goal and, in brackets, from when it stays there. ">" marks a bound."""
    stays = np.maximum.accumulate(errors[::-1])[::-1] <= goal
    first, last = (
        f"{seconds[hit][0]:.1f}" if hit.any() else f"> {seconds.max():.0f}" for hit in (errors <= goal, stays)
    )
    return first if first == last else f"{first} ({last})"


def algorithm_run() -> dict[str, Any]:
    """Run the Krusell-Smith algorithm on ever finer grids, timing each run by itself."""
    truth, curve = mfg.stationary_equilibrium(mfg.KrusellSmith()), []
    for resolution in (0.25, 0.5, 1):
        started = time.perf_counter()
        solution = mfg.krusell_smith_algorithm(mfg.KrusellSmith(), resolution=resolution)
        seconds = time.perf_counter() - started
        gaps = [
            solution.policy(WEALTH, state, 0.0, truth.distribution) - truth.policy(WEALTH, state) for state in (0, 1)
        ]
        curve.append((seconds, float(np.mean(np.square(gaps)))))
    return {"curve": curve}


def race(store: Store, options: Any) -> None:
    """Tabulate and draw error against time."""
    runs = {"Krusell-Smith algorithm": store.run("race-algorithm", algorithm_run)}
    for preset in (None, *options.presets):
        name = f"race-{preset}-{options.minutes:g}" if preset else "race-default"
        run = store.run(name, network_run, preset, options.minutes, store.path(name))
        runs[preset or "default"] = {**store.run(f"{name}-errors", reached, store.path(name), fresh=False), **run}
    figure, rows = Figure(figsize=(7, 4.2), layout="constrained"), {}
    ax = figure.subplots()
    for name, run in runs.items():
        seconds, errors = np.array(run["curve"]).T
        ax.loglog(seconds, errors, "o-" if len(errors) < 5 else "-", label=name)
        rows[name] = {
            **{f"s to {goal:g}": arrival(seconds, errors, goal) for goal in GOALS},
            "first MSE": errors[0],
            "last MSE": errors[-1],
            **{key: run.get(key) for key in ("GB", "steps", "residual MSE", "K %", "response %")},
        }
    ax.axhline(GOALS[0], color="grey", linestyle=":", label="published accuracy")
    ax.set(xlabel="seconds, compilation included", ylabel="consumption MSE against finite differences")
    ax.legend(frameon=False, fontsize="small")
    figure.savefig(store.folder / "race.png", dpi=130)
    store.table("race", pd.DataFrame(rows).T)
