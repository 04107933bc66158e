"""Business-cycle tables of data."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.filters.api import hpfilter

import mfgsolve as mfg
from tests.histories import quarters

WALK = 9 + np.cumsum(np.random.default_rng(0).normal(0, 0.01, 80))
CYCLE = hpfilter(WALK, 1600)[0]


def test_logs_are_taken_of_named_columns_and_not_of_those_that_are_in_logs_already(tmp_path):
    quarters(np.exp(WALK), "y").to_csv(tmp_path / "y.csv")
    named = mfg.business_cycle(tmp_path / "y.csv", ["y"], log=True)
    described = mfg.business_cycle(quarters(WALK, "y"), {"y": mfg.Observed("Y", log=True, level=True)})
    assert named["std"]["y"] == pytest.approx(CYCLE.std()) == described["std"]["y"]


def test_each_series_keeps_all_its_dates():
    short = np.where(np.arange(80) < 50, np.nan, WALK**2)
    table = mfg.business_cycle(quarters(np.column_stack([WALK, short]), "yc"), ["y", "c"])
    own = hpfilter(short[50:], 1600)[0]
    assert table["std"].tolist() == pytest.approx([CYCLE.std(), own.std()])
    assert table["correlation"]["c"] == pytest.approx(np.corrcoef(CYCLE[50:], own)[0, 1])


def test_a_paths_table_is_filtered_at_its_own_step(saved):
    table = saved.simulate(horizon=60, dt=1).to_pandas()
    assert mfg.business_cycle(table, ["Y"])["std"]["Y"] == pytest.approx(hpfilter(table["Y"].to_numpy(), 6.25)[0].std())
    with pytest.raises(mfg.ParameterError, match="length of a period is unknown"):
        mfg.business_cycle(pd.DataFrame({"y": WALK}, pd.Index(np.arange(80.0), name="t")), ["y"])


def test_a_filter_that_is_longer_than_the_data_is_refused():
    with pytest.raises(mfg.ParameterError, match="reads 12 dates on each side"):
        mfg.business_cycle(quarters(WALK[:20], "y"), ["y"], filter="baxter_king")


def test_a_linear_table_is_refused_if_a_floor_often_binds():
    with pytest.raises(mfg.ParameterError, match="at any time the economy is at a floor"):
        mfg.business_cycle(mfg.Hank(floor=0.0, sigma_patience=0.02), ["Y"])
