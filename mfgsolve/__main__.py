"""Runs the command as `python -m mfgsolve`."""

import sys

from mfgsolve.cli import main

sys.exit(main())
