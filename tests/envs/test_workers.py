"""A worker that is stuck or dead never hangs a fit, and none outlives its parent."""

import ctypes
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from gymnasium.vector import AsyncVectorEnv

from lit_drl.envs import watchdog
from lit_drl.envs.checks.faults import EnvWarning
from lit_drl.errors import ConfigError, TrainingError
from lit_drl.tracking import RunFolder
from tests.envs.playing import opened, play
from tests.helpers import ROOT, exit_code, fit, in_a_process, small, wait_until
from tests.tiny_envs import TenSteps


class Stuck(TenSteps):
    """The first env to reach `where` in another process stays there. The others note `close`."""

    def __init__(self, where="step", holds_gil=False, test_pid=None):
        super().__init__()
        self.where, self.holds_gil, self.test_pid = where, holds_gil, test_pid
        self._reach("constructor")

    def step(self, action):
        self._reach("step")
        return super().step(action)

    def close(self):
        self._reach("close")
        Path(f"closed-{os.getpid()}").touch()

    def _reach(self, where):
        if where == self.where and os.getpid() != self.test_pid:
            with suppress(FileExistsError):
                Path("stuck").touch(exist_ok=False)
                (ctypes.PyDLL(None) if self.holds_gil else time).sleep(600)


def stuck(*arguments):
    return partial(Stuck, *arguments, test_pid=os.getpid())


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr("lit_drl.envs.watchdog.GRACE_SECONDS", 0.5)
    monkeypatch.setattr("lit_drl.envs.processes.ORPHAN_SECONDS", 0.5)


def start_stuck_fit(model, **settings):
    def run():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        fit(model, **settings)

    process = in_a_process(run)
    wait_until(Path("stuck").exists)
    return process, psutil.Process(process.pid).children()


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def assert_all_end(workers):
    try:
        wait_until(lambda: not any(map(is_alive, workers)), 30)
    finally:
        for worker in filter(is_alive, workers):
            worker.kill()


def test_a_second_ctrl_c_ends_a_stuck_fit_and_closes_the_other_envs():
    model = small("A2C", stuck(), subprocess_envs=True)
    process, workers = start_stuck_fit(model, callbacks=[RunFolder()], enable_checkpointing=True)
    deadline = time.monotonic() + 60
    while process.is_alive() and time.monotonic() < deadline:
        os.kill(process.pid, signal.SIGINT)
        process.join(0.2)
    assert exit_code(process) == 1  # Lightning's code for it
    assert not any(map(is_alive, workers))
    assert sum(Path(f"closed-{worker.pid}").exists() for worker in workers) == 1


@pytest.mark.parametrize(
    ("where", "subprocess_envs", "has_run_folder"),
    [("step", True, True), ("constructor", True, False), ("step", False, False)],
)
def test_sigterm_ends_a_stuck_fit(where, subprocess_envs, has_run_folder):
    model = small("A2C", stuck(where), subprocess_envs=subprocess_envs)
    saving = {"callbacks": [RunFolder()], "enable_checkpointing": True} if has_run_folder else {}
    process, workers = start_stuck_fit(model, **saving)
    process.terminate()
    assert exit_code(process) == 143
    assert not any(map(is_alive, workers))


def test_repeated_sigterms_to_every_process_let_a_slow_iteration_finish_and_save(monkeypatch):
    monkeypatch.setattr("lit_drl.envs.watchdog.GRACE_SECONDS", 60)

    def signal_everyone(env):
        for pid in (os.getpid(), os.getppid()):
            os.kill(pid, signal.SIGTERM)
        return 1.0

    model = small("A2C", partial(TenSteps, reward=signal_everyone), subprocess_envs=True)
    saving = {"callbacks": [RunFolder("run")], "enable_checkpointing": True}
    assert exit_code(in_a_process(partial(fit, model, **saving))) == 143
    assert Path("run/last.ckpt").exists()


def test_an_env_that_is_always_slow_does_not_count_as_stuck(monkeypatch):
    now, timer = [0.0], watchdog.CallTimer()
    monkeypatch.setattr(watchdog, "time", SimpleNamespace(monotonic=lambda: now[0]))
    with timer:
        now[0] += 100
    with timer:
        now[0] += 150
        assert not timer.is_stuck()
        now[0] += 100
        assert timer.is_stuck()
    assert not timer.is_stuck()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ends a worker that holds the GIL")
@pytest.mark.parametrize("is_own_vector", [False, True])
def test_no_worker_outlives_a_killed_parent(is_own_vector):
    if is_own_vector:
        model = small("A2C", partial(AsyncVectorEnv, [stuck()] * 2))
    else:
        model = small("A2C", stuck("step", True), subprocess_envs=True)
    process, workers = start_stuck_fit(model)
    process.kill()
    assert len(workers) == 2
    assert_all_end(workers)
    process.join()


def test_a_stuck_worker_is_named_and_then_given_up(monkeypatch):
    with opened(stuck(), subprocesses=True) as simulator:
        simulator.envs.pool.timeout = 1
        monkeypatch.setattr("lit_drl.envs.backends.worker_pool.SECONDS_TO_WARN", 0.5)
        with (
            pytest.warns(EnvWarning, match=r"Env \d has been in step\(\)"),
            pytest.raises(TrainingError, match=r"counts as stuck.*LIT_DRL_WORKER_TIMEOUT"),
        ):
            play(simulator, 1)
    assert not multiprocessing.active_children()


def test_the_timeout_comes_from_the_environment(monkeypatch):
    monkeypatch.setenv("LIT_DRL_WORKER_TIMEOUT", "inf")
    with opened(TenSteps, 1, subprocesses=True) as simulator:
        assert simulator.envs.pool.timeout == float("inf")
    monkeypatch.setenv("LIT_DRL_WORKER_TIMEOUT", "soon")
    with pytest.raises(ConfigError, match="positive number of seconds, not 'soon'"):
        opened(TenSteps, 1, subprocesses=True)


@pytest.mark.parametrize("is_own_vector", [False, True])
def test_a_worker_that_is_stuck_in_close_is_killed(is_own_vector, monkeypatch):
    env = partial(AsyncVectorEnv, [stuck("close")] * 2) if is_own_vector else stuck("close")
    monkeypatch.setattr("lit_drl.envs.processes.CLOSE_SECONDS", 0.5)
    with (
        pytest.warns(EnvWarning, match="did not close"),
        opened(env, subprocesses=not is_own_vector),
    ):
        pass
    assert not multiprocessing.active_children()


def test_a_worker_that_dies_is_noticed_while_another_is_stuck():
    with opened(stuck(), subprocesses=True) as simulator:
        simulator.set_attr("where", ["step", None])
        killer = threading.Timer(0.3, simulator.envs.pool.processes[1].kill)
        killer.start()
        with pytest.raises(TrainingError, match="worker process died"):
            play(simulator, 1)
        killer.join()
    assert not multiprocessing.active_children()


def test_a_value_that_cannot_be_pickled_does_not_end_the_worker():
    with opened(partial(TenSteps, lock=threading.Lock()), subprocesses=True) as simulator:
        with pytest.raises(TrainingError, match="cannot pickle"):
            simulator.get_attr("parts")
        assert play(simulator, 1)[0].reward.tolist() == [1, 1]


SHARING = """
import multiprocessing, sys
from tests.envs.playing import opened, play
from tests.tiny_envs import TenSteps

if __name__ == "__main__":
    multiprocessing.set_start_method(sys.argv[1])
    event = multiprocessing.Event()
    kwargs = {"reward": lambda env: event.is_set()}
    with opened(TenSteps, 1, kwargs=kwargs, subprocesses=True) as simulator:
        event.set()
        print(play(simulator, 1)[0].reward)
"""


def run_script(text, *arguments):
    Path("script.py").write_text(f"import sys; sys.path.insert(0, {str(ROOT)!r}){text}")
    command = [sys.executable, "script.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=200)


@pytest.mark.slow
@pytest.mark.parametrize("start_method", ["spawn", "forkserver"])
def test_a_worker_that_is_not_forked_takes_a_multiprocessing_event(start_method):
    result = run_script(SHARING, start_method)
    assert result.stdout.strip() == "[1.]", result.stderr


UNGUARDED = """
import multiprocessing
from tests.envs.playing import opened
from tests.tiny_envs import TenSteps

multiprocessing.set_start_method("spawn", force=True)
opened(TenSteps, 1, kwargs={"table": bytes(10**6)}, subprocesses=True)
"""


@pytest.mark.slow
def test_a_script_that_spawns_without_a_guard_is_told_so():
    result = run_script(UNGUARDED)
    assert "died while it started" in result.stderr.splitlines()[-1]
    assert "__main__" in result.stderr.splitlines()[-1]
