"""Run as a program by test_distributed.py, since devices must be set up before TensorFlow starts."""

import sys

import numpy as np
import tensorflow as tf

import mfgsolve as mfg
from mfgsolve.training.defaults import optimizer_from
from mfgsolve.training.run import Run
from tests.conftest import untrained
from tests.economies import LinearQuadratic


def make_strategy(kind):
    if kind == "multi_worker":
        return tf.distribute.MultiWorkerMirroredStrategy()
    tf.config.set_logical_device_configuration(
        tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
    )
    return tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])


def compare(strategy, optimizer, points):
    """One step on two replicas, against one step on one device with the points of both."""
    training = mfg.Training(steps=1, states=8, points=points, pretrain_steps=0)
    shared, alone = (
        Run(untrained(LinearQuadratic()), mfg.Sampler(), optimizer_from(optimizer), training, 0, each)
        for each in (strategy, None)
    )
    before = np.concatenate([w.ravel() for w in alone.model.network.get_weights()])
    first, second = (shared.model.schedule.arrays(0, replica) for replica in (0, 1))
    assert not np.array_equal(first[2], second[2])
    shared.train()
    tf.function(alone.model.train_step)([tf.constant(np.concatenate(parts)) for parts in zip(first, second)])
    ours, theirs = (
        np.concatenate([w.ravel() for w in run.equilibrium.trial.network.get_weights()]) - before
        for run in (shared, alone)
    )
    assert np.abs(theirs).max() > 1e-4
    np.testing.assert_allclose(ours, theirs, atol=1e-6 * np.abs(theirs).max())


if __name__ == "__main__":
    chosen = make_strategy(sys.argv[1])
    for case in (("gauss_newton", 32), ("gauss_newton", 4), ("adam", 4)):
        compare(chosen, *case)
    print("equal")
