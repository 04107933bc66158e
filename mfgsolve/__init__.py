import os
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL","3")
from mfgsolve.economies.krusell_smith import *
from mfgsolve.economies.firms import *
from mfgsolve.economies.spatial import *
from mfgsolve.classical.stationary import stationary_equilibrium
