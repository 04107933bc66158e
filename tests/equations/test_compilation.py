"""Economies share compiled graphs, and never each other's equations."""

import dataclasses
import functools
import subprocess
import sys
import threading
import types

import numpy as np
import pytest
import tensorflow as tf
import threadpoolctl

import mfgsolve as mfg
from mfgsolve.equations import compilation
from mfgsolve.support.runtime import solver_settings
from mfgsolve.verification.fingerprint import require_followed
from tests.gallery import Savers

SETTINGS = types.ModuleType("tax_settings")


def taxed(tax):
    """A class whose tax is `tax(economy)` at the time that its drift is called."""

    @dataclasses.dataclass(frozen=True)
    class Taxed(mfg.KrusellSmith):
        rate: float = 0.1

        def __post_init__(self):
            super().__post_init__()
            object.__setattr__(self, "copied", 1.0 * self.rate)

        @functools.cached_property
        def cached(self):
            return 1.0 * self.rate

        def drift(self, c, x, z, q):
            return super().drift(c, x, z, q) - tax(self) * q.w * x.pick(self.labor)

    return Taxed


def capital(economy):
    return float(mfg.stationary_equilibrium(economy, grid=40)["K"])


@functools.cache
def right():
    return capital(taxed(lambda economy: economy.rate)(rate=0.2))


class Government:
    def __init__(self):
        self.tax = SETTINGS.tax


def imported(_):
    from tax_settings import tax

    return tax


@pytest.mark.parametrize(
    "tax",
    [
        lambda _: Government().tax,
        imported,
        lambda _: float(np.loadtxt(SETTINGS.file)),
        lambda _: 0.2 if SETTINGS.tax else 0.0,
        lambda _: tf.cond(tf.constant(SETTINGS.tax > 0), *(lambda v=v: tf.constant(v, tf.float64) for v in (0.2, 0.0))),
    ],
)
def test_a_change_reaches_the_answer_however_it_is_read(tax, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "tax_settings", SETTINGS)
    kind, found, SETTINGS.file = taxed(tax), [], tmp_path / "tax.txt"
    for SETTINGS.tax in (0.0, 0.2):
        np.savetxt(SETTINGS.file, [SETTINGS.tax])
        found.append(capital(kind()))
    assert found[1] == pytest.approx(right(), rel=1e-8) and found[0] > 1.05 * right()


def test_methods_see_parameters_as_plain_numbers():
    kind = taxed(lambda economy: economy.rate if isinstance(economy.rate, float) else 0.0)
    assert capital(kind(rate=0.2)) == pytest.approx(right(), rel=1e-8)


def test_calibrations_share_graphs():
    mfg.stationary_equilibrium(Savers(), grid=60)
    before = set(compilation._GRAPHS)
    mfg.stationary_equilibrium(Savers(gamma=4.0, levels=(0.8, 3.2)), grid=60)
    assert set(compilation._GRAPHS) == before


def test_graphs_run_without_tensorflows_private_call(monkeypatch):
    monkeypatch.setattr(compilation, "FLAT_CALL", "missing")
    assert capital(taxed(lambda _: 0.2)()) == pytest.approx(right(), rel=1e-8)


def loaded(saved, folder, tax):
    SETTINGS.tax = 0.0
    saved.save(folder / "saved.keras")
    return mfg.load(folder / "saved.keras", economy=taxed(lambda _: tax(tf.constant(SETTINGS.tax, tf.float64))))


@pytest.mark.parametrize("tax", [tf.identity, tf.tanh])
def test_a_solution_keeps_the_equations_that_it_was_checked_with(saved, tmp_path, tax):
    solution, SETTINGS.tax = loaded(saved, tmp_path, tax), 0.02
    assert solution.transition(None, horizon=2)["K"] == pytest.approx(saved.transition(None, horizon=2)["K"], rel=1e-12)


def test_a_solution_is_refused_once_a_method_that_cannot_be_recorded_has_changed(saved, tmp_path):
    solution = loaded(saved, tmp_path, lambda tax: tf.cond(tax > 0, lambda: tax, lambda: 0 * tax))
    assert solution.policy(1.0) == pytest.approx(saved.policy(1.0))
    SETTINGS.tax = 0.02
    with pytest.raises(mfg.EconomyError, match="no longer those"):
        solution.transition(None, horizon=2)
    assert not solution.accuracy.passed


def test_a_methods_assertion_is_not_dropped():
    class Asserting(mfg.KrusellSmith):
        def prices(self, z, population):
            tf.debugging.Assert(tf.reduce_all(z > 1), ["never true"])
            return super().prices(z, population)

    with pytest.raises(mfg.EconomyError, match=r"Asserting.prices"):
        mfg.stationary_equilibrium(Asserting())


def test_overlapping_calls_leave_the_settings_of_the_process_as_they_were():
    def settings():
        threads = [each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"]
        return tf.config.optimizer.get_experimental_options().get("remapping", True), threads

    entered, release = threading.Event(), threading.Event()
    first = threading.Thread(target=solver_settings(lambda: entered.set() or release.wait()))
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = settings()
        first.start()
        entered.wait()
        during = solver_settings(lambda: release.set() or first.join() or settings())()
        assert not during[0] and settings() == before


TWO_DEVICES = """
import mfgsolve as mfg, tensorflow as tf
cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
class Split(mfg.KrusellSmith):
    def drift(self, c, x, z, q):
        drift = super().drift(c, x, z, q) + 0 * tf.cond(tf.size(c) > 0, lambda: c, lambda: -c)
        for device in ("CPU:1", "CPU:0") * 2:
            with tf.device(device):
                drift = drift + 0 * tf.cos(drift)
        return drift
print(mfg.stationary_equilibrium(Split(), resolution=0.3)["K"])
"""


@pytest.mark.slow
def test_a_graph_may_span_two_devices():
    run = subprocess.run([sys.executable, "-c", TWO_DEVICES], capture_output=True, text=True, timeout=240)
    assert float(run.stdout) == pytest.approx(5.046, abs=0.002)


@pytest.mark.parametrize(
    ("tax", "cause"),
    [
        (lambda economy: economy.copied, "copied is worked out from it only once"),
        (lambda economy: economy.rate if isinstance(economy.rate, float) else 0.0, "drift does not follow rate"),
    ],
)
def test_what_does_not_follow_a_parameter_is_refused_by_name(tax, cause):
    with pytest.raises(mfg.ParameterError, match=cause):
        mfg.solve(taxed(tax)(), parameters={"rate": (0.05, 0.2)})


def test_a_cached_property_follows_its_parameter():
    economy = taxed(lambda economy: economy.cached)()
    assert economy.cached == 0.1
    require_followed(economy, {"rate": (0.05, 0.2)})


def test_a_graph_so_large_that_tensorflow_sums_in_place_still_runs():
    class Wide:
        def total(self, x):
            return tf.reduce_sum(tf.add_n([tf.maximum(x - tf.transpose(x), k) for k in range(12)]))

    graph, x = compilation.Graph(Wide().total), np.zeros((2000, 1))
    assert [float(graph(x)) for _ in range(2)] == [66 * 2000**2] * 2
