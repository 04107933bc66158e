"""Time against the error of capital's response to a large shock, which no first guess supplies."""

from __future__ import annotations

import functools
import importlib.util
import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import mfgsolve as mfg
from mfgsolve.master_equation.resting import held_rest
from mfgsolve.master_equation.simulator import Simulator
from mfgsolve.training.presets import PAPER_STEPS, PRESETS
from scripts.studies.store import Store, attempt
from tests.gallery import ANSWERS, at
from tests.published import QUARTERS
from tests.references import KS, gap_to_peak

ECONOMY, SIZE, DT, TIMES = mfg.KrusellSmith(), -0.04, 0.125, np.array([1.0, 2, 4, 8, 16])
PATH = SIZE * np.exp(-ECONOMY.eta * DT * (np.arange(160) + 0.5))


def change(capital: np.ndarray) -> np.ndarray:
    """Return the change in a path of K since its start."""
    return capital[np.round(TIMES / DT).astype(int)] - capital[0]


def truth() -> dict[str, list[float]]:
    """Return the perfect-foresight response on fine grids. Risk moves it by under 0.1% of its peak."""
    return {"K": change(mfg.finite_difference_transition(ECONOMY, PATH, dt=DT, resolution=2)["K"]).tolist()}


class Watch(keras.callbacks.Callback):
    """Records the error as training goes. Its own time does not count."""

    def __init__(self, wanted: np.ndarray) -> None:
        super().__init__()
        self.wanted, self.curve = wanted, []
        self.simulator, self.started = None, time.perf_counter()

    def elapsed(self) -> float:
        """Return the seconds that the solve has had."""
        return time.perf_counter() - self.started

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        elapsed = self.elapsed()
        if self.curve and elapsed < 1.05 * self.curve[-1][0] and not self.model.stop_training:
            return
        self.simulator = simulator = self.simulator or Simulator(self.model.schedule.pure.temporary)
        rest = held_rest(simulator, np.zeros(1)).state
        states = simulator.history(
            rest.population, simulator.shocks.decay(np.array([[SIZE]]), np.full(len(PATH), DT)), DT / 2
        )
        self.curve.append((elapsed, gap_to_peak(change(states.population[:, 0] @ simulator.grid.x[:, 0]), self.wanted)))
        self.started = time.perf_counter() - elapsed


class Clock(keras.callbacks.Callback):
    """Sets the step count from the time, so that every schedule runs its course in `limit` seconds on any machine."""

    def __init__(self, watch: Watch, steps: int, limit: float) -> None:
        super().__init__()
        self.watch, self.steps, self.limit, self.first = watch, steps, limit, 0.0

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self.first = self.first or self.watch.elapsed()
        progress = (self.watch.elapsed() - self.first) / max(self.limit - self.first, 1e-9)
        counter = self.model.optimizer._iterations
        counter.assign(max(int(counter), int(min(progress, 1) * self.steps)))
        self.model.stop_training |= self.watch.elapsed() > self.limit


def network_run(wanted: np.ndarray, preset: str | None, minutes: float) -> dict[str, Any]:
    """Train, and measure the error on the way."""
    watch = Watch(wanted)
    options, callbacks = {}, [watch]
    if preset:
        # More steps than any machine takes in the time, so that the clock alone ends the run.
        steps = 10 * PAPER_STEPS[preset]
        options, callbacks = PRESETS[preset](steps), [Clock(watch, steps, 60 * minutes), watch]
    attempt(economy=ECONOMY, callbacks=callbacks, **options)
    return {"curve": watch.curve}


def _timed(wanted: np.ndarray, works: list[Callable[[], np.ndarray]]) -> dict[str, Any]:
    """Run ever finer versions of a method. Each is charged the first one's compilation too."""
    curve = []
    for work in (works[0], *works):
        started = time.perf_counter()
        error = gap_to_peak(work(), wanted)
        curve.append((time.perf_counter() - started, error))
    compilation = max(curve[0][0] - curve[1][0], 0)
    return {"curve": [(seconds + compilation, error) for seconds, error in curve[1:]], "compilation": compilation}


def algorithm_run(wanted: np.ndarray) -> dict[str, Any]:
    """Run the Krusell-Smith algorithm."""

    def work(resolution: float) -> np.ndarray:
        solution = mfg.krusell_smith_algorithm(ECONOMY, resolution=resolution)
        return change(solution.simulate(PATH, DT)["K"] - solution.simulate(0 * PATH, DT)["K"])

    return _timed(wanted, [functools.partial(work, resolution) for resolution in (0.25, 1)])


def transition_run(wanted: np.ndarray) -> dict[str, Any]:
    """Run our own perfect-foresight solver, which like sequence-jacobian solves one path and ignores risk."""
    works = [
        lambda r=r: change(mfg.finite_difference_transition(ECONOMY, PATH, dt=DT, resolution=r)["K"])
        for r in (0.25, 0.6)
    ]
    return _timed(wanted, works)


def _extrapolated(wanted: np.ndarray, name: str, periods: tuple[float, ...], *arguments: object) -> dict[str, Any]:
    """Run a function in discrete time, extrapolated from each length of a period and half of it."""
    from scripts.studies import discrete_time, twins

    def work(dt: float) -> np.ndarray:
        function = getattr(discrete_time, name, None) or getattr(twins, name)
        coarse, fine = (function(each, *arguments) for each in (dt, dt / 2))
        return 2 * fine - coarse

    return _timed(wanted, [functools.partial(work, dt) for dt in periods])


def _linear_run(wanted: np.ndarray, economy: mfg.Economy, shock: str, result: str, times: np.ndarray) -> dict[str, Any]:
    return _timed(wanted, [lambda: at(mfg.linear_response(economy, shock, max(times)), result, times)])


def _seven_incomes(size: float | None, dt: float = 1.0, resolution: float = 1.0) -> np.ndarray:
    """Return the change in `SequenceKrusellSmith`'s K after TFP jumps by `size`, or else its derivative."""
    economy, dates = mfg.published.SequenceKrusellSmith(), np.round(np.array(QUARTERS) / dt).astype(int)
    if size is None:
        return mfg.linear_response(economy, horizon=max(QUARTERS), dt=dt, resolution=resolution)["K"][dates]
    means = np.diff(economy.persistence ** np.arange(0, 40, dt)) / (dt * np.log(economy.persistence))
    capital = mfg.finite_difference_transition(economy, size * means, dt=dt, resolution=resolution)["K"]
    return capital[dates] - capital[0]


def _seven_run(wanted: np.ndarray, size: float | None) -> dict[str, Any]:
    settings = [(1, 1), (0.5, 1)] if size else [(1, 1), (1, 2)]
    return _timed(wanted, [functools.partial(_seven_incomes, size, *each) for each in settings])


def linear(store: Store, options: Namespace) -> None:
    """Tabulate the time and error of the linear response, steady state included, beside sequence-jacobian's."""
    hank, runs = ANSWERS["hank"], {}
    cases = {
        "capital": (ECONOMY, "z", "K", KS["times"], KS["K"] * np.array(KS["dlogK_dz"])),
        "output": (mfg.Hank(), "monetary", "Y", hank["times"], hank["response_to_monetary"]["Y"]),
    }
    for name, (economy, shock, result, times, wanted) in cases.items():
        label, times, wanted = type(economy).__name__, np.array(times), np.array(wanted)
        runs[label, "linear_response"] = store.run(f"linear-{name}", _linear_run, wanted, economy, shock, result, times)
        if importlib.util.find_spec("sequence_jacobian"):
            runs[label, "sequence-jacobian"] = store.run(
                f"linear-{name}-discrete", _extrapolated, wanted, name, (0.5, 0.25, 0.125), times
            )
    for size in (None, SIZE):
        label, wanted = f"Seven incomes, shock of {size or 'any size'}", _seven_incomes(size, 0.125, 2.0)
        runs[label, "ours"] = store.run(f"seven-{size}", _seven_run, wanted, size)
        if importlib.util.find_spec("sequence_jacobian"):
            arguments = (wanted, "seven_incomes", (1, 0.5, 0.25), np.array(QUARTERS), size)
            runs[label, "sequence-jacobian"] = store.run(f"seven-{size}-discrete", _extrapolated, *arguments)
    rows = [
        (*names, seconds, seconds - run["compilation"], 100 * error)
        for names, run in runs.items()
        for seconds, error in run["curve"]
    ]
    store.table("linear", pd.DataFrame(rows, columns=["economy", "method", "s", "s once compiled", "error %"]))


def race(store: Store, options: Namespace) -> None:
    """Tabulate and draw error against time."""
    wanted = np.array(store.run("race-truth", truth, fresh=False)["K"])
    runs = {
        "solve (global)": store.run("race-default", network_run, wanted, None, 0),
        "krusell_smith_algorithm (global)": store.run("race-algorithm", algorithm_run, wanted),
        "finite_difference_transition (one path)": store.run("race-transition", transition_run, wanted),
        **{
            name: store.run(f"race-{name}-{options.minutes:g}", network_run, wanted, name, options.minutes)
            for name in options.presets
        },
    }
    if importlib.util.find_spec("sequence_jacobian"):
        runs["sequence-jacobian (one path)"] = store.run(
            "race-discrete", _extrapolated, wanted, "capital", (1, 0.5, 0.25), TIMES, SIZE
        )
    figure, rows = Figure(figsize=(7, 4.2), layout="constrained"), {}
    ax = figure.subplots()
    for name, run in runs.items():
        seconds, errors = np.array(run["curve"]).T
        ax.semilogy(seconds, 100 * errors, "o-", markersize=4, label=name)
        rows[name] = {"seconds": seconds[-1], "error %": 100 * errors[-1], "GB": run["GB"]}
    ax.set(xlabel="seconds, compilation included", ylabel="error of the response of K (% of its peak)", xlim=(0, None))
    ax.legend(frameon=False, fontsize="small")
    figure.savefig(store.folder / "race.png", dpi=130)
    store.table("race", pd.DataFrame(rows).T)
