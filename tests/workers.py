"""Run as each of two workers by test_distributed.py: first to lose one of them, and then to resume."""

import os
import signal
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf

import mfgsolve as mfg
from mfgsolve.training.run import is_chief
from tests.training.test_checkpoints import run, weights


class Steps(keras.callbacks.Callback):
    """Counts the steps, and kills the process at the fatal one."""

    def __init__(self, fatal=None):
        super().__init__()
        self.count, self.fatal = 0, fatal

    def on_train_batch_end(self, batch, logs=None):
        self.count += 1
        if self.count == self.fatal:
            os.kill(os.getpid(), signal.SIGKILL)


def resume(strategy, folder):
    with pytest.raises(mfg.ParameterError, match=r"resumed at the steps \[15, 0\]"):
        run(strategy=strategy, checkpoint=folder if is_chief(strategy) else folder / "elsewhere")
    steps = Steps()
    resumed, unbroken = run(strategy=strategy, checkpoint=folder, callbacks=[steps]), run(strategy=strategy)
    assert steps.count == 15
    assert np.array_equal(weights(resumed), weights(unbroken))
    print("resumed")


if __name__ == "__main__":
    cluster = tf.distribute.MultiWorkerMirroredStrategy()
    if sys.argv[1] == "lose":
        run(strategy=cluster, checkpoint=sys.argv[2], callbacks=[Steps(None if is_chief(cluster) else 17)])
    else:
        resume(cluster, Path(sys.argv[2]))
