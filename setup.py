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
        "charset-normalizer>=3.3,<4",
        "emcee>=3.1.6,<4",
        "filelock>=3.21",
        "keras>=3.13,<4",
        "matplotlib>=3.8,<4",
        "numpy>=2.2,<2.6",  # TensorFlow 2.22 cannot be imported beside 2.6
        "pandas>=2.2,<4",
        "psutil>=5.9",
        "python-calamine>=0.2",  # pandas reads workbooks with it
        "scipy>=1.15,<2",
        "setuptools",  # TensorFlow Probability imports distutils, which Python 3.12 dropped
        "statsmodels>=0.14.4,<1",
        "tensorflow>=2.20,<2.23",
        "tensorflow-probability[tf]>=0.25,<0.26",
        "threadpoolctl>=3.5",  # earlier ones find no BLAS in the wheels of NumPy 2
        "tqdm>=4.60",
    ],
    extras_require={
        "tutorials": NOTEBOOKS,
        "benchmarks": ["numba", "sequence-jacobian"],
        "dev": [
            "arviz",
            "build",
            "hypothesis",
            "import-linter",
            "joblib",
            "mypy",
            "openpyxl",
            "pytest",
            "pytest-xdist",
            "ruff",
            *NOTEBOOKS,
            *SITE,
        ],
    },
    entry_points={"console_scripts": ["mfgsolve = mfgsolve.cli:main"]},
)
