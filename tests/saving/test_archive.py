import json
import subprocess
import sys
import zipfile

import keras
import numpy as np
import pytest
import tensorflow as tf

import mfgsolve as mfg
from mfgsolve.master_equation.recursive_equilibrium import RecursiveEquilibrium
from mfgsolve.networks.wrapped import Wrapped
from mfgsolve.saving import archive
from mfgsolve.saving.policy_model import PolicyModel
from tests.conftest import attempt, doubted
from tests.economies import LinearQuadratic
from tests.references import DATA, KS, consumption_gap
from tests.training.test_training import TINY, own_network

FORMAT_1 = DATA / "solution-format-1.keras"


def rewritten(target, change, source=FORMAT_1):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        config = json.loads(old.read("config.json"))
        change(config["config"])
        for name in old.namelist():
            new.writestr(name, json.dumps(config) if name == "config.json" else old.read(name))
    return target


def test_format_1_opens_whole(saved):
    assert saved.economy == mfg.KrusellSmith() and saved.approximation == mfg.DiscreteState()
    assert saved.accuracy.passed and len(saved.history) > 50
    assert consumption_gap(saved, KS) < 5e-4


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_each_format_gives_the_policy_that_it_was_saved_with_and_saves_again(tmp_path, version):
    known = json.loads((DATA / "policies.json").read_text())[str(version)]
    mfg.load(DATA / f"solution-format-{version}.keras").save(tmp_path / "again.keras")
    policy = mfg.load(tmp_path / "again.keras").policy(known["x"], known["state"], z=known["z"])
    assert policy == pytest.approx(known["policy"], rel=1e-9)


def with_body(saved, path, *layers):
    old, body = saved.model.equilibrium, Wrapped(keras.Sequential(list(layers)))
    equilibrium = RecursiveEquilibrium(old.baseline, old.approximation, old.design, body)
    archive.write(PolicyModel(equilibrium, saved.model.record), path)
    return path


def dense(units, activation="tanh"):
    return keras.layers.Dense(units, activation, dtype="float64")


def test_a_saved_lambda_is_never_run(saved, tmp_path, capsys):
    layer = keras.layers.Lambda(lambda h: print("ran") or h, dtype="float64")
    path = with_body(saved, tmp_path / "own.keras", dense(4), layer)
    capsys.readouterr()
    with pytest.raises(mfg.FileFormatError, match="needs a lambda"):
        keras.models.load_model(path, safe_mode=False)
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    "named",
    [
        {"module": "keras.src.utils.timeseries_dataset_utils_test"},
        {"module": "keras.layers", "class_name": "TFSMLayer"},
        {"module": "keras.layers", "class_name": "StringLookup"},
        {"module": "keras.utils", "class_name": "function", "config": "get_file"},
        {"module": "builtins", "class_name": "function", "config": "print"},
    ],
)
def test_a_body_may_name_only_what_computes(saved, tmp_path, named):
    source = with_body(saved, tmp_path / "own.keras", dense(4))
    path = rewritten(tmp_path / "edited.keras", lambda c: c["network"]["options"]["body"].update(named), source)
    with pytest.raises(mfg.FileFormatError, match="never runs or imports"):
        mfg.load(path)


def test_a_bodys_weights_count_towards_the_limit(saved, tmp_path):
    def widen(config):
        for layer in config["network"]["options"]["body"]["config"]["layers"][1:]:
            layer["config"]["units"] = 10**6

    source = with_body(saved, tmp_path / "own.keras", dense(4), dense(4))
    assert mfg.load(source).model.network.count_params() < 200
    with pytest.raises(mfg.FileFormatError, match="limit is 10,000,000"):
        mfg.load(rewritten(tmp_path / "wide.keras", widen, source))


@pytest.mark.slow
def test_keras_opens_it_in_a_fresh_process(saved, tmp_path):
    saved.save(tmp_path / "again.keras")
    program = "import mfgsolve, keras, numpy; model = keras.models.load_model('again.keras'); "
    program += "print(float(model(numpy.array([[2.0, 1]]))[0, 0]))"
    result = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert float(result.stdout) == pytest.approx(saved.policy(2.0, 1), rel=1e-13)
    assert result.stderr == ""
    assert sorted(zipfile.ZipFile(tmp_path / "again.keras").namelist()) == [
        "config.json",
        "metadata.json",
        "model.weights.h5",
    ]


def test_the_model_is_the_policy_and_is_differentiable(saved):
    inputs = saved.inputs([1.5, 4.0], [0, 1], z=0.01)
    assert saved.model(inputs).numpy()[:, 0] == pytest.approx(saved.policy([1.5, 4.0], [0, 1], z=0.01), rel=1e-12)
    assert saved.model.predict(inputs, verbose=0) == pytest.approx(saved.model(inputs).numpy(), rel=1e-6)
    x = tf.constant([[4.0]], tf.float64)
    with tf.GradientTape() as tape:
        tape.watch(x)
        consumption = saved.model({"x": x, "state": tf.constant([1])})
    assert float(tape.gradient(consumption, x)[0, 0]) == pytest.approx(
        (saved.policy(4.001, 1) - saved.policy(3.999, 1)) / 0.002, rel=1e-5
    )


def test_a_failed_save_leaves_the_earlier_file(saved, tmp_path, monkeypatch):
    def fail(self, path):
        path.write_bytes(b"half")
        raise OSError("disk full")

    (tmp_path / "old.keras").write_bytes(b"earlier")
    monkeypatch.setattr(type(saved.model), "save", fail)
    with pytest.raises(OSError, match="disk full"):
        saved.save(tmp_path / "old.keras")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("old.keras", b"earlier")]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: path.write_bytes(FORMAT_1.read_bytes()[:-500]), "truncated"),
        (lambda path: path.write_text("hello"), "not an mfgsolve solution"),
        (lambda path: keras.Sequential([keras.Input([1]), keras.layers.Dense(1)]).save(path), "Keras model, but not"),
        (lambda path: rewritten(path, lambda c: c.update(format_version=99)), "version 99.*Upgrade"),
        (lambda path: rewritten(path, lambda c: c["arrays"].pop("field")), "damaged"),
        (lambda path: rewritten(path, lambda c: c["network"]["options"].update(widths=[10**6] * 2)), "limit is 10,"),
        (lambda path: np.savez_compressed(path.open("wb"), np.zeros(25_000_000)), "expands to 200 MB"),
    ],
)
def test_bad_files(tmp_path, make, message):
    make(tmp_path / "bad.keras")
    with pytest.raises(mfg.FileFormatError, match=message):
        mfg.load(tmp_path / "bad.keras")


def test_an_unknown_class_is_named_and_never_imported(tmp_path, monkeypatch):
    (tmp_path / "stranger.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    path = rewritten(
        tmp_path / "own.keras", lambda c: c["economy"].update({"class": "Unheard", "defined_in": "stranger"})
    )
    with pytest.raises(mfg.FileFormatError, match="needs the class Unheard"):
        mfg.load(path)
    assert mfg.load(path, economy=mfg.KrusellSmith).accuracy.passed


def test_changed_equations_are_reported():
    class Taxed(mfg.KrusellSmith):
        def drift(self, c, x, z, q):
            return super().drift(c, x, z, q) - 0.001 * x.a

    with pytest.warns(mfg.EquationsChangedWarning, match="drift differ"):
        solution = mfg.load(FORMAT_1, economy=Taxed)
    assert not solution.accuracy.passed and len(solution.history)
    for query in (lambda: solution.policy(1.0), solution.steady_state, lambda: solution.simulate([0.0])):
        doubted(query, "no longer those that this solution solves", mfg.EconomyError)


def test_a_network_that_could_not_be_opened_again_is_not_saved(saved, tmp_path):
    class Unregistered(keras.layers.Dense):
        pass

    old, body = saved.model.equilibrium, Wrapped(keras.Sequential([Unregistered(4, dtype="float64")]))
    model = PolicyModel(RecursiveEquilibrium(old.baseline, old.approximation, old.design, body), saved.model.record)
    with pytest.raises(mfg.FileFormatError, match="cannot be opened again"):
        mfg.Solution(model).save(tmp_path / "own.keras")
    assert not list(tmp_path.iterdir())


def test_saving_over_a_private_file_leaves_it_private(saved, tmp_path):
    (path := tmp_path / "private.keras").touch(0o600)
    saved.save(path)
    assert path.stat().st_mode & 0o777 == 0o600 and path.stat().st_size


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        lambda: dict(approximation=mfg.Projection(3, moments=[lambda x: x.x]), network=own_network()),
        lambda: dict(approximation=mfg.FiniteAgent(5, pooled=False), network=mfg.DGM(4, 1)),
    ],
)
def test_round_trip_of_a_users_class(tmp_path, options):
    solution = attempt(LinearQuadratic(herd=0.3), training=TINY, **options())
    solution.save(tmp_path / "own.keras")
    loaded = mfg.load(tmp_path / "own.keras")
    assert loaded.economy == solution.economy and repr(loaded.accuracy) == repr(solution.accuracy)
    assert np.array_equal(loaded.simulate([0.1, 0.0])["m"], solution.simulate([0.1, 0.0])["m"])
    assert loaded.policy(1.0) == pytest.approx(solution.economy.riccati()[0], rel=0.05)
