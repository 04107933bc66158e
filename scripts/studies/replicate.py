"""Regenerates the result tables and figures of Gu, Laurière, Merkel and Payne. Run it again to resume."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import mfgsolve as mfg
from mfgsolve import plots
from mfgsolve.support.files import replacing
from scripts.studies.errors import row
from scripts.studies.store import Store

#: The paper's residual MSE and, where it gives one, its consumption MSE against finite differences.
PUBLISHED = {
    "ks_41": (3.037e-5, None),
    "ks": (9.639e-5, None),
    "ks_projection": (8.506e-6, None),
    "aiyagari_41": (3.135e-5, 4.758e-5),
    "aiyagari": (9.303e-6, 6.591e-5),
    "firms_41": (7.408e-6, None),
    "spatial": (8.403e-5, None),
}
METHODS = {"discrete state": "ks", "41 agents": "ks_41", "projection": "ks_projection"}


def sample_path(store: Store, axes: Any, seeds: int) -> None:
    solutions = {name: store.solution(case) for name, case in METHODS.items()}
    z, start = (
        solutions["discrete state"].simulate(horizon=100, dt=0.25)["z"][:-1],
        mfg.stationary_equilibrium(mfg.KrusellSmith()),
    )
    solutions["Krusell-Smith algorithm"] = mfg.krusell_smith_algorithm(
        mfg.KrusellSmith(), law="network", resolution=0.6
    )
    paths = {name: solution.simulate(z, 0.25, start.distribution) for name, solution in solutions.items()}
    plots.path(paths["discrete state"], "z", ax=axes[0])
    for ax, name in zip(axes[1:], ("K", "r", "w")):
        plots.path(paths, name, ax=ax)


def fan_charts(store: Store, axes: Any, seeds: int) -> None:
    paths = store.solution("ks").simulate(horizon=50, dt=0.5, paths=500)
    for ax, name in zip(axes, ("z", "K", "r", "w")):
        plots.fan_chart(paths, name, ax=ax)


def aiyagari(store: Store, axes: Any, seeds: int) -> None:
    solutions = {"discrete state": store.solution("aiyagari"), "41 agents": store.solution("aiyagari_41")}
    first, *others = solutions.items()
    everything = dict([first, ("finite differences", mfg.stationary_equilibrium(mfg.Aiyagari())), *others])
    plots.policy(everything, ax=axes[0])
    plots.outcome(solutions, "marginal_value", ax=axes[1])
    plots.distribution(everything, ax=axes[2])
    plots.distribution(everything, cumulative=True, ax=axes[3])


def transition(store: Store, axes: Any, seeds: int) -> None:
    start = mfg.stationary_equilibrium(mfg.Aiyagari(), z=-0.1).distribution
    paths = {
        name: store.solution(case).transition(start, dt=0.5)
        for name, case in (("discrete state", "aiyagari"), ("41 agents", "aiyagari_41"))
    }
    classical = mfg.finite_difference_transition(mfg.Aiyagari(), np.zeros(60), dt=0.5, start=start)
    for ax, name in zip(axes, ("K", "r", "w")):
        plots.path({**paths, "finite differences": classical}, name, ax=ax)
    plots.path(paths, "K", relative_to=classical, ax=axes[3]).set_title("Against finite differences")


def calibration(store: Store, axes: Any, seeds: int) -> None:
    solution = store.solution("calibration")
    found = solution.calibrate({"K/L": 5.0})
    plots.calibration(solution, "a_lb", "K", ax=axes[0]).plot(found.economy.a_lb, 5, "o")
    axes[0].set_title(f"K/L = 5 at a_lb = {found.economy.a_lb:.3f}")
    plots.calibration(solution, "a_lb", "r", ax=axes[1])
    plots.policy({"network": found, "finite differences": mfg.stationary_equilibrium(found.economy)}, ax=axes[2])
    plots.distribution({"calibrated": found, "a_lb = 0": solution.at(a_lb=0)}, ax=axes[3])


def robustness(store: Store, axes: Any, seeds: int) -> None:
    rest, wealth = mfg.stationary_equilibrium(mfg.KrusellSmith()), np.linspace(0.05, 20, 200)
    for ax, (name, case) in zip(axes, METHODS.items()):
        for seed in range(seeds):
            solution = store.solution(case, seed)
            ax.plot(wealth, 100 * (solution.policy(wealth, 0) / rest.policy(wealth, 0) - 1), linewidth=0.8)
            plots.loss(solution, ax=axes[3]).lines[-1].set(
                color=f"C{list(METHODS).index(name)}", label=None if seed else name
            )
        ax.set(title=f"{name} (seeds: {seeds})", xlabel="wealth (goods)", ylabel="low earners' consumption error (%)")
    axes[3].legend(frameon=False)


def firms(store: Store, axes: Any, seeds: int) -> None:
    solution = store.solution("firms_41")
    plots.investment(solution, ax=axes[0])
    plots.distribution(
        {"41 firms": solution, "finite differences": mfg.stationary_equilibrium(solution.economy)}, ax=axes[1]
    )
    plots.outcome(solution, "tobins_q", ax=axes[2])
    plots.impulse_response(solution, ax=axes[3])


def spatial(store: Store, axes: Any, seeds: int) -> None:
    solution = store.solution("spatial")
    rest, economy, recession = solution.steady_state(), solution.economy, solution.simulate([-0.02] * 10)
    plots.by_location(rest, "wage", ax=axes[0])
    plots.by_location(rest, "wage", against=economy.beta, xlabel="log productivity beta", ax=axes[1])
    for ax, name in zip(axes[2:], ("wage", "population")):
        dates = {"on impact": recession[name][0], "after a year": recession[name][-1]}
        plots.by_location(dates, name, against=economy.chi, xlabel="exposure chi", relative_to=rest, ax=ax).set_title(
            "z falls to -0.02"
        )


def main() -> None:
    parser = argparse.ArgumentParser("scripts/replicate", description=__doc__)
    parser.add_argument(
        "--seeds", type=int, default=3, help="seeds for each Krusell-Smith method (default: 3; the paper has 20)"
    )
    parser.add_argument("--out", default="results/studies", help="the folder of results (default: %(default)s)")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error(f"--seeds={options.seeds}: give at least 1")
    store = Store(options.out)
    rows = pd.DataFrame(
        [
            row(store, case, seed)
            for case in PUBLISHED
            for seed in range(options.seeds if case in METHODS.values() else 1)
        ]
    )
    published = pd.DataFrame(PUBLISHED, ["paper's residual MSE", "paper's policy MSE"]).T
    store.table("paper", published.join(rows.groupby("case")[["residual MSE", "policy MSE"]].max()))
    store.table("seeds", rows[rows["case"].isin(METHODS.values())].set_index(["case", "seed"]))
    for draw in (sample_path, fan_charts, aiyagari, transition, calibration, robustness, firms, spatial):
        path = store.folder / f"{draw.__name__}.png"
        if not path.exists() or draw is robustness:
            figure = Figure(figsize=(10, 6.8), layout="constrained")
            draw(store, figure.subplots(2, 2).ravel(), options.seeds)
            with replacing(path) as temporary:
                figure.savefig(temporary, dpi=110)
        print(f"figure: {path}")


if __name__ == "__main__":
    main()
