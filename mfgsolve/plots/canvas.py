"""What all figures share: axes, labels and line styles."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from mfgsolve.economies.helpers import Yearly, time_unit
from mfgsolve.estimation.smoothed import Smoothed
from mfgsolve.grids.equilibrium import Equilibrium
from mfgsolve.grids.reader import Reader
from mfgsolve.solution import Solution
from mfgsolve.support import validation as check
from mfgsolve.support.labels import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

T = TypeVar("T")
#: One source, or several in a list or by label.
Several: TypeAlias = T | Sequence[T] | Mapping[str, T]
STYLES = ("-", "--", ":", "-.")
#: Up to so many discrete states can be told apart by colour. Of more, so many are named.
FEW, NAMED = 8, 5


def plain(text: object) -> str:
    """Return a label whose dollar signs are drawn as such, unless they enclose mathematics."""
    from matplotlib.mathtext import MathTextParser

    label = str(text)
    parts = label.replace(r"\$", "").split("$")
    inside, after = parts[1::2], parts[2::2]
    # As in Markdown, mathematics has no space just inside its dollar signs, and no digit just after them.
    prose = any(part != part.strip() or part[-1:] in ("", *"(/-–—") or part[0] in ")/" for part in inside)
    prose |= any(part[:1].isdigit() for part in after)
    try:
        if inside and not prose:
            MathTextParser("path").parse(label)
    except ValueError:
        prose = True
    return label.replace(r"\$", "$").replace("$", r"\$") if prose and label.count("$") > 1 else label


def axes_for(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """Return the given axes or new ones, with labels."""
    if ax is None:
        import matplotlib.pyplot as plt  # slow to import, and it picks a backend

        ax = plt.subplots(figsize=(6.4, 4), layout="constrained")[1]
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    ax.grid(True, alpha=0.25)
    return ax


def done(ax: Axes) -> Axes:
    """Add a legend if anything has a label."""
    handles, labels = ax.get_legend_handles_labels()
    if handles:
        ax.legend(handles, [plain(label) for label in labels], frameon=False, fontsize="small")
    return ax


def labelled(sources: Several[T], *kinds: type) -> list[tuple[str, T]]:
    """Return the sources by label, once each is of a kind that the figure can draw."""
    if isinstance(sources, list | tuple):
        sources = {str(i + 1): source for i, source in enumerate(sources)}
    several = isinstance(sources, Mapping) and not isinstance(sources, Reader | Smoothed)
    items = list(sources.items()) if several else [("", sources)]  # type: ignore[union-attr]
    check.require(items, "sources", sources, "give at least one")
    for _, source in items:
        fix = f"this figure draws a {' or '.join(kind.__name__ for kind in kinds)}"
        check.require(isinstance(source, kinds), "sources", type(source).__name__, fix)
    return items  # type: ignore[return-value]


def unit(source: object, name: str) -> str:
    """Return the economy's label for a state or a result. That of a built-in flow follows the unit of time."""
    if not hasattr(source, "economy"):
        return name.replace("_", " ")
    label = source.economy.units().get(name, name.replace("_", " "))
    return (
        label.replace("a year", f"a {time_unit(source.economy).removesuffix('s')}")
        if isinstance(label, Yearly)
        else label
    )


def time_label(source: object) -> str:
    """Return the label of a time axis."""
    return f"time ({time_unit(source.economy) if hasattr(source, 'economy') else 'periods'})"


def at_rest(source: Solution | Equilibrium) -> Equilibrium:
    """Return a solution's steady state, or an equilibrium itself."""
    return source.steady_state() if isinstance(source, Solution) else source


def joined(*words: object) -> str:
    """Return a legend's entry. Matplotlib would hide one that begins with an underscore."""
    entry = ", ".join(str(word) for word in words if word != "")
    return f"\N{ZERO WIDTH SPACE}{entry}" if entry.startswith("_") else entry


def state_name(source: object, labels: Sequence[Label], j: int) -> str:
    """Return the name of a discrete state: its label, or else its income or productivity, or its number."""
    if list(labels) != list(range(len(labels))):
        return str(labels[j])
    economy = getattr(source, "economy", None)
    for name in ("labor", "endowment", "productivity"):
        levels = getattr(economy, name, None)
        if isinstance(levels, tuple) and len(levels) == len(labels) > 1 and isinstance(levels[j], int | float):
            return f"{name} {levels[j]:.3g}"
    return f"state {j}" if len(labels) > 1 else ""


def named(count: int) -> list[int]:
    """Return the discrete states that a figure names: all of a few, or else some from the first to the last."""
    return np.linspace(0, count - 1, count if count <= FEW else NAMED).round().astype(int).tolist()


def state_colour(state: int, count: int) -> str:
    """Return a colour of its own for each of a few states, and a shade by their order for each of many."""
    from matplotlib import colormaps, colors

    return f"C{state}" if count <= FEW else colors.to_hex(colormaps["viridis"](0.92 * state / (count - 1)))


def look(source: int, state: int, count: int, label: str, name: str) -> dict[str, Any]:
    """Return a line's style. States have colours, and a second source, which is a yardstick, is thin and black."""
    if source == 1:
        width, entry = 1 if count <= FEW else 0.4, None if state else joined(label)
        return {"linestyle": STYLES[1], "color": "black", "linewidth": width, "label": entry}
    shown = state in named(count)
    width, entry = 2 if shown and not source else 1, joined(label, name) if shown else None
    return {"linestyle": STYLES[source % 4], "color": state_colour(state, count), "linewidth": width, "label": entry}
