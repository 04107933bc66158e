"""Published economies at their published sizes. Each names its source, and what continuous time changes."""

from mfgsolve.published.den_haan import DenHaanJuddJuillard
from mfgsolve.published.sequence_jacobian import SequenceHank, SequenceKrusellSmith

__all__ = ["DenHaanJuddJuillard", "SequenceHank", "SequenceKrusellSmith"]
