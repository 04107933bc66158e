"""What the manual says of Keras, and of subclassing."""

import dataclasses
import os
import re
import subprocess
import sys

import keras
import numpy as np
import pytest
import tensorflow as tf

import mfgsolve as mfg
from tests.conftest import attempt, opened
from tests.economies import LinearQuadratic
from tests.references import DATA
from tests.training.test_training import TINY


def test_the_model_refuses_as_policy_does(saved):
    with pytest.raises(mfg.ParameterError, match=r"state=.*position from 0 to 1"):
        saved.model(np.array([[1.0, 2]]))
    at_zero, beyond = saved.model(np.array([[0.0, 0], [-1.0, 0]])).numpy()[:, 0]
    assert at_zero == pytest.approx(saved.policy(1e-6, 0)) and np.isnan(beyond)


@pytest.mark.slow
def test_export(saved, tmp_path):
    saved.model.export(tmp_path / "policy", verbose=False)
    loaded = tf.saved_model.load(str(tmp_path / "policy"))
    served = loaded.serve(saved.inputs([1.0, 3.0], [0, 1]))
    assert served.numpy()[:, 0] == pytest.approx(saved.policy([1.0, 3.0], [0, 1]))


def test_changed_weights_are_no_longer_checked(tmp_path):
    solution = opened()
    solution.model.set_weights([1.01 * weight for weight in solution.model.get_weights()])
    solution.save(tmp_path / "solution.keras")
    with pytest.warns(UserWarning, match="fails its checks"):
        assert not solution.accuracy.passed and not mfg.load(tmp_path).accuracy.passed


def test_the_model_gives_nan_far_outside_its_range(saved):
    found = saved.model(
        {"x": np.array([[2.0], [1000.0], [2.0]]), "state": np.zeros(3), "z": np.array([[0], [0], [0.3]])}
    )
    assert float(found[0, 0]) == pytest.approx(saved.policy(2.0, 0)) and np.isnan(found[1:]).all()


@pytest.mark.extended
def test_unregistered_parts_train_and_accumulation_draws_new_batches(tmp_path):
    class Body(keras.Model):
        def __init__(self, **options):
            super().__init__(**{**options, "dtype": "float64"})
            self.layer = keras.layers.Dense(4, tf.nn.tanh, dtype="float64")

        def call(self, inputs):
            return self.layer(inputs)

    class Slowing(keras.optimizers.schedules.LearningRateSchedule):
        def __call__(self, step):
            return 1e-2 / (1 + tf.cast(step, tf.float32) / 100)

    optimizer = keras.optimizers.Adam(Slowing(), gradient_accumulation_steps=4)
    with pytest.warns(UserWarning, match="cannot be opened again"):
        losses = attempt(
            LinearQuadratic(),
            network=Body(),
            optimizer=optimizer,
            training=dataclasses.replace(TINY, steps=200, pretrain_steps=100, epoch_steps=50),
        ).history["loss"]
    assert len(set(losses[:4])) == 4 and losses[-20:].mean() < losses[:20].mean() / 2
    assert losses[90:100].mean() == pytest.approx(losses[100:104].mean(), rel=0.9)


def test_a_callback_that_cannot_work_is_refused():
    with pytest.raises(mfg.ParameterError, match=r"ModelCheckpoint.*checkpoint="):
        mfg.solve(LinearQuadratic(), callbacks=[keras.callbacks.ModelCheckpoint("x.keras")])


def test_another_backend_is_named():
    result = subprocess.run(
        [sys.executable, "-c", "import mfgsolve"],
        env={**os.environ, "KERAS_BACKEND": "jax"},
        capture_output=True,
        text=True,
    )
    assert "KERAS_BACKEND=tensorflow" in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("example", [0, 1])
def test_the_manuals_subclasses(example):
    program = re.findall(r"```python\n(.*?)```", (DATA.parents[1] / "docs" / "extending.md").read_text(), re.DOTALL)[
        example
    ]
    names = {"economy": LinearQuadratic(), "__name__": __name__}
    exec(program.replace("mfg.KrusellSmith(kappa=0)", "economy"), names)
    assert names["solution"].policy(1.0) == pytest.approx(LinearQuadratic().riccati()[0], rel=0.01)
