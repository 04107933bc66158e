"""Normal draws that are rounded to a few levels, as the sources' chains of income do."""

from __future__ import annotations

import numpy as np
from scipy import special


def landing_odds(levels: np.ndarray, mean: float, deviation: float) -> np.ndarray:
    """Return the chance that a normal draw is nearer to each level than to any other."""
    borders = (levels[:-1] + levels[1:]) / 2
    return np.diff(special.ndtr((borders - mean) / deviation), prepend=0.0, append=1.0)
