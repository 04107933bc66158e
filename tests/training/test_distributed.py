"""Two logical CPU devices, and two worker processes over loopback."""

import contextlib
import json
import os
import socket
import subprocess
import sys

import pytest

import mfgsolve as mfg
from tests.economies import LinearQuadratic
from tests.references import DATA

pytestmark = pytest.mark.slow
SOLVE = ["-m", "mfgsolve", "solve", "tests/economies.py:LinearQuadratic", "--quiet"]


@contextlib.contextmanager
def running(commands):
    """Start one process, or two as the workers of a cluster, and leave none behind."""
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        cluster = {"worker": [f"127.0.0.1:{each.getsockname()[1]}" for each in (first, second)]}
    processes = []
    try:
        for index, command in enumerate(commands):
            config = (
                {"TF_CONFIG": json.dumps({"cluster": cluster, "task": {"type": "worker", "index": index}})}
                if commands[1:]
                else {}
            )
            environment = {**os.environ, **config, "no_grpc_proxy": "127.0.0.1"}
            processes.append(
                subprocess.Popen(
                    [sys.executable, *command], cwd=DATA.parents[1], env=environment, stdout=subprocess.PIPE, text=True
                )
            )
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def launch(commands):
    """Run the processes to their end, and return what each printed."""
    with running(commands) as processes:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    assert [process.returncode for process in processes] == [0] * len(commands)
    return outputs


@pytest.mark.extended
@pytest.mark.parametrize(("strategy", "processes"), [("mirrored", 1), ("multi_worker", 2)])
def test_a_step_equals_the_single_device_step(strategy, processes):
    assert all("equal" in output for output in launch([["-m", "tests.replicas", strategy]] * processes))


def assert_solved(folder):
    solution = mfg.load(folder / "solution.keras", economy=LinearQuadratic)
    assert solution.accuracy.passed
    assert solution.policy(0.0, z=0.2) == pytest.approx(0.2 * solution.economy.riccati()[2], rel=1e-3)


@pytest.mark.extended
def test_full_solve_on_two_devices(tmp_path):
    launch([[*SOLVE, "--strategy", "mirrored", "--cpu-devices", "2", "--out", tmp_path]])
    assert_solved(tmp_path)


def test_full_solve_on_two_workers_of_which_only_the_chief_writes(tmp_path):
    launch(
        [
            [*SOLVE, "--strategy", "multi_worker", "--out", tmp_path / name, "--checkpoint", tmp_path / name]
            for name in ("chief", "other")
        ]
    )
    assert_solved(tmp_path / "chief")
    assert (tmp_path / "chief" / "mfgsolve-checkpoint.npz").exists() and not (tmp_path / "other").exists()


@pytest.mark.extended
def test_draws_that_run_graphs_do_not_hang_when_the_step_holds_every_thread(tmp_path, monkeypatch):
    monkeypatch.setenv("TF_NUM_INTEROP_THREADS", "1")
    options = ["--strategy", "mirrored", "--cpu-devices", "2", "--out", tmp_path, "--quiet"]
    launch([["-m", "mfgsolve", "solve", "menu_costs", *options]])
    assert mfg.load(tmp_path / "solution.keras").accuracy.passed


@pytest.mark.extended
def test_after_a_lost_worker_the_cluster_ends_where_an_unbroken_one_does(tmp_path):
    with running([["-m", "tests.workers", "lose", tmp_path]] * 2) as (_, second):
        assert second.wait(timeout=400) == -9
    assert all("resumed" in output for output in launch([["-m", "tests.workers", "resume", tmp_path]] * 2))
