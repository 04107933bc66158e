"""Users' text stays text in figures."""

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from matplotlib.cbook import is_math_text

import mfgsolve as mfg
from mfgsolve.plots.canvas import plain


@pytest.mark.parametrize("label", ["$10k-$20k", "$10k–$20k", "$20k to $50k", "$5 #1 $9", "US$/CA$", "$10+$20"])
def test_amounts_are_no_mathematics(label):
    assert not is_math_text(plain(label)) and plain(label).replace(r"\$", "$") == label


@pytest.mark.parametrize("label", [r"$\gamma = 2$", "$r$ and $w$", "$2^k$"])
def test_mathematics_stays(label):
    assert plain(label) == label


def test_every_label_is_drawn_in_ticks_and_legends():
    table = pd.DataFrame({"std": [1.0, 2.0]}, ["$5 #1 $9", "$10k-$20k"])
    ax = mfg.plots.business_cycle({"_model": table, "$1–$2": table})
    ax.figure.canvas.draw()
    texts = [each.get_text() for each in (*ax.get_xticklabels(), *ax.get_legend().get_texts())]
    assert len(texts) == 4 and texts[2].endswith("_model") and not any(map(is_math_text, texts))
    plt.close("all")
