"""A study's worker that is stuck in an env."""

import os
import signal
import time
from pathlib import Path

import psutil
import pytest

from tests.helpers import exit_code, start_cli, wait_until

ENV = """
import os, pathlib, time
import gymnasium as gym
from gymnasium.envs.classic_control import CartPoleEnv

class Stuck(CartPoleEnv):
    def step(self, action):
        pathlib.Path("pid").write_text(str(os.getpid()))
        time.sleep(600)

gym.register("Stuck-v0", Stuck)
"""


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
@pytest.mark.usefixtures("mlflow_client")
@pytest.mark.parametrize("signals", [[signal.SIGINT] * 2, [signal.SIGKILL]])
def test_it_ends_after_a_second_ctrl_c_and_with_its_parent(signals):
    Path("stuck.py").write_text(ENV)
    Path("study.yaml").write_text("variants: {A2C: {model: A2C, model.env: 'stuck:Stuck-v0'}}")
    study = start_cli("compare", "study.yaml")
    worker = psutil.Process(
        int(wait_until(lambda: Path("pid").exists() and Path("pid").read_text()))
    )
    for number in signals:
        os.kill(study.pid, number)
        time.sleep(1)
    wait_until(lambda: has_ended(worker), 20)
    assert exit_code(study) in (130, -9)
