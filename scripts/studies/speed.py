"""Speed and memory as ratios to an earlier commit, both measured in one run."""

from __future__ import annotations

import inspect
import io
import json
import os
import subprocess
import sys
import tarfile
from argparse import Namespace
from pathlib import Path

import pandas as pd

from scripts.studies.store import Store
from tests.gallery import BondsAndCapital

ROOT = Path(__file__).parents[2]
#: Each runs in a fresh process, on public names only.
PREAMBLE = """
import json, resource, sys, time, psutil, mfgsolve as mfg
found = {}
def timed(name, work):
    started = time.perf_counter()
    result = work()
    found[name] = time.perf_counter() - started
    return result
def once(name, economy):
    solution = timed(f"s, {name}", lambda: mfg.solve(economy, seed=SEED, verbose=False))
    found[f"s, {name}, training"] = solution.history["seconds"].iloc[-1]
    found[f"GB, {name}"] = resource.getrusage(0).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return solution
"""
PROGRAMS = {
    "session": """
first = once("default solve", mfg.KrusellSmith())
found["residual MSE"] = first.accuracy.residual_mse
timed("s, warm start", lambda: mfg.solve(mfg.KrusellSmith(gamma=2.31), start=first, seed=SEED, verbose=False))
found["GB, after 2 solves"] = psutil.Process().memory_info().rss / 1e9
for k in range(COUNT - 2):
    mfg.solve(mfg.KrusellSmith(gamma=2.0 + k / 100), start=first, verbose=False)
found[f"GB, after {COUNT} solves"] = psutil.Process().memory_info().rss / 1e9
timed("s, 1,000 paths of 100 years", lambda: first.simulate(horizon=100, dt=0.5, paths=1000))
timed("s, 1 path of 1,000 years", lambda: first.simulate(horizon=1000, dt=0.25))
""",
    "warm": """
economy, first = mfg.KrusellSmith(gamma=2.31), mfg.solve(mfg.KrusellSmith(), seed=SEED, verbose=False)
right = mfg.linear_response(economy, horizon=20, dt=0.1)["K"]
for name, start in (("warm", first), ("cold", None)):
    solution = mfg.solve(economy, start=start, seed=SEED, verbose=False)
    up, down = (solution.impulse_response(size, 20, dt=0.1)["K"] for size in (1e-3, -1e-3))
    found[f"error in the response of K, {name}"] = 100 * abs((up - down) / 2e-3 - right).max() / abs(right).max()
    found[f"residual MSE, {name}"] = solution.accuracy.residual_mse
""",
    "transition": """
z = [0.02 * 0.951229**k for k in range(600)]
timed("s, 600-step transition", lambda: mfg.finite_difference_transition(mfg.KrusellSmith(), z))
""",
    "agents": 'timed("s, 41 agents", lambda: mfg.solve(mfg.KrusellSmith(), "finite_agent", verbose=False))',
    "huggett": 'once("Huggett", mfg.Huggett())',
    "hank_floor": 'once("Hank at the floor", mfg.Hank(floor=0.0))',
    "two_assets": 'once("two assets", mfg.TwoAssets())',
    "two_asset_hank": 'once("two-asset HANK", mfg.TwoAssetHank())',
    "two_assets_kinked": 'once("two assets, kinked", mfg.TwoAssets(kink=0.03))',
    "two_assets_bonds": f"""
from dataclasses import dataclass
{inspect.getsource(BondsAndCapital)}
once("two assets, bonds", BondsAndCapital())
""",
}


def _measured(source: Path, program: str, count: int, seed: int) -> dict[str, float]:
    code = f"COUNT, SEED = {count}, {seed}{PREAMBLE}{program}\nprint(json.dumps(found))"
    environment = {**os.environ, "PYTHONPATH": str(source)}
    return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=source, env=environment))


def speed(store: Store, options: Namespace) -> None:
    """Tabulate the figures of the commit --against, ours, and ours over theirs."""
    earlier, columns = store.folder / "work" / options.against, dict[str, dict[str, float]]()
    archive = subprocess.check_output(["git", "archive", options.against, "mfgsolve"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as opened:
        opened.extractall(earlier, filter="data")
    for name in filter(PROGRAMS.__contains__, options.cases or PROGRAMS):
        for label, source, count in ((options.against, earlier, 2), ("now", ROOT, options.count or 30)):
            columns.setdefault(label, {}).update(
                store.run(
                    f"speed-{name}-{label}", _measured, source, PROGRAMS[name], count, options.seeds[0], fresh=False
                )
            )
    table = pd.DataFrame(columns)
    store.table("speed", table.assign(ratio=table["now"] / table[options.against]))
