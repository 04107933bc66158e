import shutil
import subprocess
import sys
from dataclasses import replace

import keras
import numpy as np
import pytest

import mfgsolve as mfg
from mfgsolve.training.plan import plan_for
from tests.conftest import attempt
from tests.economies import LinearQuadratic
from tests.references import DATA
from tests.training.test_training import TINY


def run(**options):
    sampler = mfg.Active(mfg.Mixture([(mfg.Uniform(), 1), (mfg.Ergodic(paths=4), 1)]))
    return attempt(LinearQuadratic(), network=mfg.MLP((4,)), sampler=sampler, training=TINY, **options)


def weights(solution):
    return np.concatenate([w.ravel() for w in solution.model.get_weights()])


KILLED_WHILE_WRITING = """
import os, signal, sys
from tests.training.test_checkpoints import run
replace, calls = os.replace, []
def dying(*paths):
    calls.append(paths)
    if len(calls) == 2:
        os.truncate(paths[0], 100)
        os.kill(os.getpid(), signal.SIGKILL)
    replace(*paths)
os.replace = dying
run(checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_a_run_that_is_interrupted_and_then_killed_ends_where_an_unbroken_one_does(tmp_path):
    class CtrlC(keras.callbacks.Callback):
        def on_train_batch_end(self, batch, logs=None):
            if int(self.model.optimizer.iterations) == 17:
                raise KeyboardInterrupt

    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path, callbacks=[CtrlC()])
    assert subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, tmp_path], cwd=DATA.parents[1]).returncode == -9
    steps, log = [], tmp_path / "log.csv"
    log.write_text("epoch,loss\n0,1\n")
    resumed, unbroken = (
        run(
            checkpoint=tmp_path,
            callbacks=[
                keras.callbacks.LambdaCallback(on_train_batch_end=lambda *_, **__: steps.append(1)),
                keras.callbacks.CSVLogger(log),
            ],
        ),
        run(),
    )
    assert len(steps) == 10 and len(log.read_text().splitlines()) == 4
    assert np.array_equal(weights(resumed), weights(unbroken))
    assert resumed.history["loss"].equals(unbroken.history["loss"])
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2, 3])
def test_each_format_resumes(tmp_path, version):
    """The file holds the first 20 of the 30 steps of `run`."""
    file = DATA / f"checkpoint-format-{version}.npz"
    solution = run(checkpoint=shutil.copy(file, tmp_path))
    assert np.array_equal(solution.history["loss"][:20], np.load(file)["losses"])
    assert len(solution.history) == 30 and solution.history["loss"].iloc[-1] < solution.history["loss"].iloc[10]


def test_a_run_resumes_by_its_saved_plan_though_the_defaults_have_changed(tmp_path, monkeypatch):
    class CtrlC(keras.callbacks.Callback):
        def on_epoch_begin(self, epoch, logs=None):
            if epoch == 2:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path, callbacks=[CtrlC()])
    unbroken = run()
    monkeypatch.setattr("mfgsolve.training.run.plan_for", lambda task: replace(plan_for(task), states=4))
    assert np.array_equal(weights(run(checkpoint=tmp_path)), weights(unbroken))


def test_another_economys_checkpoint_is_refused(tmp_path):
    path = shutil.copy(DATA / "checkpoint-format-1.npz", tmp_path)
    with pytest.raises(mfg.ParameterError, match="another economy"):
        mfg.solve(LinearQuadratic(herd=0.41), checkpoint=path)


@pytest.mark.parametrize(
    "content", [b"", b"my thesis", (DATA / "solution-format-1.keras").read_bytes()], ids=["empty", "text", "zip"]
)
def test_a_foreign_file_is_refused_and_left_alone(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(mfg.FileFormatError, match="not an mfgsolve checkpoint"):
        mfg.solve(LinearQuadratic(), checkpoint=tmp_path / "file")
    assert (tmp_path / "file").read_bytes() == content


def test_a_newer_checkpoint_is_refused(tmp_path):
    np.savez(tmp_path / "new.npz", header='{"mfgsolve_checkpoint": 99, "identity": {}}')
    with pytest.raises(mfg.FileFormatError, match="newer format 99"):
        mfg.solve(LinearQuadratic(), checkpoint=tmp_path / "new.npz")
