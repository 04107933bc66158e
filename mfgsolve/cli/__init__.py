"""The `mfgsolve` command. This module imports nothing heavy, so that help and usage errors come at once."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from typing import Any

from mfgsolve.support.backend import import_tensorflow
from mfgsolve.support.errors import ConvergenceError
from mfgsolve.version import __version__

ECONOMY_HELP = (
    "krusell_smith (the default), aiyagari, huggett, hank, two_assets, two_asset_hank, financial_frictions, firms, "
    "spatial, menu_costs, hopenhayn, lumpy_investment, sequence_krusell_smith, sequence_hank, "
    "den_haan_judd_juillard, or your own as my_model.py:MyEconomy"
)


def _shared(command: argparse.ArgumentParser) -> None:
    """Add the options that solving and estimating have in common."""
    command.add_argument(
        "--set",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME=VALUE",
        help="set parameters, as in gamma=3 labor=0.5,1.5; repeatable",
    )
    command.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")
    command.add_argument("--out", metavar="FOLDER", help="where to write (default: a new folder under results)")
    command.add_argument("--overwrite", action="store_true", help="replace the results that --out already holds")
    command.add_argument("--checkpoint", metavar="PATH", help="save the run here as it goes, and resume from here")
    command.add_argument("--quiet", action="store_true", help="show no progress bar")


def parser() -> argparse.ArgumentParser:
    """Return the parser of the command line."""
    top = argparse.ArgumentParser(
        prog="mfgsolve",
        description="Solve heterogeneous-agent economies with aggregate shocks, and check the answer.",
        epilog="Exit status: 0 if the checks pass, 1 if they fail, 2 for bad input, 130 if interrupted.",
    )
    top.add_argument("--version", action="version", version=f"mfgsolve {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    solve = commands.add_parser("solve", help="train, check, and write the solution, a report and figures")
    solve.add_argument("economy", nargs="?", help=ECONOMY_HELP)
    _shared(solve)
    solve.add_argument(
        "--approximation",
        metavar="NAME[:SIZE]",
        help="discrete_state (the default), finite_agent or projection, as in finite_agent:1000",
    )
    solve.add_argument("--preset", help="a named set of training choices, such as high_precision")
    solve.add_argument("--optimizer", help="gauss_newton (the default), or a Keras optimiser such as adam")
    solve.add_argument("--steps", type=int, help="the most training steps")
    solve.add_argument(
        "--strategy",
        choices=["mirrored", "multi_worker"],
        help="train on all local GPUs, or on the workers in TF_CONFIG",
    )
    solve.add_argument(
        "--cpu-devices", type=int, metavar="N", help="with --strategy mirrored, split the CPU into N devices instead"
    )

    estimate = commands.add_parser(
        "estimate", help="estimate parameters on a file of data, and write tables and figures"
    )
    estimate.add_argument("economy", help=ECONOMY_HELP.replace(" (the default)", ""))
    estimate.add_argument("data", nargs="+", help="a CSV file, a workbook or a Stata file with dates, or several")
    listed: dict[str, Any] = {"action": "extend", "nargs": "+", "required": True}
    estimate.add_argument(
        "--observe",
        metavar="COLUMN=RESULT",
        help="with any options of Observed, as in gdp=Y,log,average,scale=100",
        **listed,
    )
    estimate.add_argument(
        "--prior",
        metavar="NAME=PRIOR",
        help="bounds as in eta=0.1,2, or a mean and a standard deviation as in slope=gamma:0.2,0.1; the other families "
        "are normal, beta and inverse_gamma",
        **listed,
    )
    _shared(estimate)
    estimate.add_argument(
        "--draws", type=int, help="the draws to keep (default: until 400 are effective); 0 finds the mode"
    )
    estimate.add_argument("--period", type=float, help="the time between rows, if the file has no dates")
    estimate.add_argument("--solution", metavar="FILE", help="use this global solution in place of the linear one")
    estimate.add_argument(
        "--unchecked", action="store_true", help="write an estimate that would be refused as doubtful"
    )
    report = commands.add_parser("report", help="print the checks of a saved solution")
    report.add_argument("file", help="a .keras file that solve wrote, or its folder")
    report.add_argument("--economy", metavar="FILE.py:CLASS", help="the class of your own economy")
    report.add_argument("--out", metavar="FOLDER", help="also write the report and figures here")
    report.add_argument(
        "--overwrite", action="store_true", help="replace the report and figures that --out already holds"
    )
    return top


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = parser().parse_args(argv)
    if arguments.command == "solve" and arguments.economy is None:
        # The economy may follow the last setting.
        named = [word for word in arguments.set[1:] if "=" not in word][-1:]
        arguments.economy, arguments.set = (
            (named or ["krusell_smith"])[0],
            [word for word in arguments.set if word not in named],
        )
    try:
        import_tensorflow()
        from mfgsolve.cli import commands

        return getattr(commands, arguments.command)(arguments)
    except KeyboardInterrupt:
        resume = " Run the same command again to resume." if getattr(arguments, "checkpoint", None) else ""
        print(f"\nmfgsolve: interrupted.{resume}", file=sys.stderr)
        return 130
    except (ValueError, OSError, ImportError, ConvergenceError) as error:
        print(f"mfgsolve: error: {error}", file=sys.stderr)
        return 1 if isinstance(error, ConvergenceError) else 2
