"""Published economies at their published sizes. Each names its source, and what continuous time changes."""

from mfgsolve.published.den_haan import DenHaanJuddJuillard
from mfgsolve.published.golosov_lucas import GolosovLucas
from mfgsolve.published.guerrieri_lorenzoni import GuerrieriLorenzoni
from mfgsolve.published.kaplan_moll_violante import KaplanMollViolante
from mfgsolve.published.khan_thomas import KhanThomas
from mfgsolve.published.sequence_jacobian import SequenceHank, SequenceKrusellSmith

__all__ = [
    "DenHaanJuddJuillard",
    "GolosovLucas",
    "GuerrieriLorenzoni",
    "KaplanMollViolante",
    "KhanThomas",
    "SequenceHank",
    "SequenceKrusellSmith",
]
