"""Packaging for mfgsolve."""

import re
from pathlib import Path

from setuptools import find_packages, setup

HERE = Path(__file__).parent
VERSION = re.findall(r'__version__ = "(.+)"', (HERE / "mfgsolve" / "version.py").read_text())[0]
NOTEBOOKS = ["ipykernel", "nbconvert", "nbformat"]
SITE = ["furo", "myst-nb", "sphinx>=7.3"]

setup(
    name="mfgsolve",
    version=VERSION,
    description="Checked global solutions of heterogeneous-agent economies with aggregate shocks",
    long_description=(HERE / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    packages=find_packages(include=["mfgsolve", "mfgsolve.*"]),
    package_data={"mfgsolve": ["py.typed"]},
    python_requires=">=3.11",
    install_requires=[
        "emcee>=3.1.6",
        "keras>=3.16,<4",
        "matplotlib>=3.8",
        "numpy>=2.2",
        "pandas>=2.2",
        "psutil",
        "scipy>=1.15",
        "setuptools",  # TensorFlow Probability imports distutils, which Python 3.12 dropped
        "statsmodels>=0.14.4",
        "tensorflow>=2.22,<3",
        "tensorflow-probability[tf]>=0.25",
        "threadpoolctl",
        "tqdm",
    ],
    extras_require={
        "tutorials": NOTEBOOKS,
        "benchmarks": ["numba", "sequence-jacobian"],
        "dev": [
            "arviz",
            "hypothesis",
            "import-linter",
            "joblib",
            "mypy",
            "pytest",
            "pytest-xdist",
            "ruff",
            *NOTEBOOKS,
            *SITE,
        ],
    },
    entry_points={"console_scripts": ["mfgsolve = mfgsolve.cli:main"]},
)
