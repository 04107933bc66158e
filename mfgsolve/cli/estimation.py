"""`mfgsolve estimate`: from a file of data to an estimate, its tables and its figures."""

from __future__ import annotations

import contextlib
import functools
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from scipy import stats

from mfgsolve import api, plots
from mfgsolve.cli import output
from mfgsolve.cli.folders import claimed, still_free
from mfgsolve.cli.settings import settings
from mfgsolve.support import validation as check
from mfgsolve.support.files import replacing

FILES = ["estimate.npz", "summary.csv", "draws.csv", "smoothed.csv", "posterior.png", "smoothed.png"]
#: Each family of priors, from its mean and standard deviation.
FAMILIES = {
    "normal": stats.norm,
    "gamma": lambda mean, std: stats.gamma((mean / std) ** 2, scale=std**2 / mean),
    "inverse_gamma": lambda mean, std: stats.invgamma(2 + (mean / std) ** 2, scale=mean * (1 + (mean / std) ** 2)),
    "beta": lambda mean, std: stats.beta(*((mean * (1 - mean) / std**2 - 1) * share for share in (mean, 1 - mean))),
}


def observed_from(texts: Sequence[str]) -> dict[str, api.Observed]:
    """Read COLUMN=RESULT,option,option=value."""
    found, flags = {}, ("log", "average", "difference", "level")
    for text in texts:
        match = re.fullmatch(r"(.+?)=([^=,]+)((?:,\s*\w+\s*(?:=[^,]*)?)*)", text)
        check.require(match, "--observe", text, "give COLUMN=RESULT and any options, as in gdp=Y,log,average")
        assert match is not None
        column, result, options = match[1], match[2].strip(), match[3].split(",")[1:]
        given = settings([each if "=" in each else f"{each}=true" for each in options])
        for name in given:
            check.choose("--observe", name, dict.fromkeys([*flags, "scale", "error", "period"]))
        found[column.strip()] = api.Observed(result, **given)
    return found


def priors_from(texts: Sequence[str]) -> dict[str, Any]:
    """Read NAME=LOW,HIGH or NAME=FAMILY:MEAN,STD."""
    found = {}
    for text in texts:
        match = re.fullmatch(r"\s*([^=\s]+)\s*=\s*(?:(\w+):)?([^,]+,[^,]+)", text)
        check.require(match, "--prior", text, "give NAME=LOW,HIGH or NAME=FAMILY:MEAN,STD, as in slope=gamma:0.2,0.1")
        assert match is not None
        pair = check.array("--prior", settings([f"pair={match[3]}"])["pair"])
        check.require(not match[2] or pair[1] > 0, "--prior", text, "give a positive standard deviation")
        found[match[1]] = check.choose("--prior", match[2], FAMILIES)(*pair) if match[2] else tuple(pair)
    return found


def _as_text(label: object) -> object:
    """Return a label that a spreadsheet will not take for a formula."""
    return f"'{label}" if isinstance(label, str) and label.lstrip().startswith(tuple("=+-@")) else label


def _write(fit: api.Estimate, folder: Path) -> None:
    fit.save(folder / FILES[0])
    history = fit.smooth()
    for name, table in zip(FILES[1:], (fit.summary, fit.draws, history.to_pandas())):
        with replacing(folder / name) as temporary:
            table.rename(index=_as_text, columns=_as_text).to_csv(temporary)
    shocks = [each.name for each in fit.economy.shocks() if each.name in history]
    output.draw(folder / "posterior.png", [functools.partial(plots.posterior, fit, name) for name in fit.mode])
    output.draw(
        folder / "smoothed.png", [functools.partial(plots.smoothed, history, name) for name in [*history.data, *shocks]]
    )


def run(model: api.Economy | api.Solution, arguments: Namespace) -> int:
    """Estimate, and write the results. The status is 1 if anything was warned of."""
    observed, priors = observed_from(arguments.observe), priors_from(arguments.prior)
    options = {name: getattr(arguments, name) for name in ("draws", "seed", "period", "checkpoint")}
    name = type(getattr(model, "economy", model)).__name__
    with (
        claimed(arguments.out, f"results/{name}-estimate", FILES, arguments.overwrite) as folder,
        warnings.catch_warnings(),
        api.unchecked() if arguments.unchecked else contextlib.nullcontext(),
    ):
        warnings.showwarning = lambda message, *_, **__: print(f"mfgsolve: warning: {message}", file=sys.stderr)
        fit = api.estimate(model, arguments.data, observed, priors, verbose=not arguments.quiet, **options)
        folder = still_free(folder, FILES, arguments.overwrite)
        _write(fit, folder)
    print(f"Results are in {folder}\n{fit}", flush=True)
    return int(bool(fit.warnings))
