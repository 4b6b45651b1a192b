"""One folder has one writer, and damage in its files is found."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import lightning as L
import pytest
import torch

import lit_drl
from lit_drl.checkpoints.files import load_safely
from lit_drl.cli.main import main
from lit_drl.errors import CheckpointError, ConfigError
from lit_drl.tracking import RunFolder
from lit_drl.tracking.folder_lock import FolderLock
from lit_drl.tracking.run_folder import LOCK
from tests.helpers import ROOT, exit_code, fit, in_a_process, small, wait_until

A2C = "fit -c cartpole/a2c --model.timesteps_per_epoch 64 --model.num_envs 2 --run.folder run"


class AtEpoch(L.Callback):
    def __init__(self, epoch, action):
        self.epoch, self.action = epoch, action

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == self.epoch:
            self.action()


def fit_in(folder, *callbacks, resume=None):
    callbacks = [RunFolder(folder), *callbacks]
    return fit(small("A2C"), resume, callbacks=callbacks, enable_checkpointing=True)


@pytest.mark.parametrize("folder", ["run", "memory://bucket/one-writer"])
def test_a_second_fit_or_resume_is_refused_until_the_first_ends(folder):
    def refused(*arguments, **keywords):
        with pytest.raises(ConfigError, match=f"Another fit is running in {folder}"):
            fit_in(*arguments, **keywords)
        refusals.append(1)

    refusals, last = [], f"{folder}/last.ckpt"
    before_a_checkpoint = AtEpoch(0, lambda: refused(folder))
    with pytest.raises(ZeroDivisionError):
        fit_in(
            folder,
            before_a_checkpoint,
            AtEpoch(1, lambda: refused(None, resume=last)),
            AtEpoch(2, lambda: 1 / 0),
        )
    assert len(refusals) == 2
    assert fit_in(None, resume=last).timesteps >= 256
    assert not list(Path().rglob("*.lock"))


class Waits(L.Callback):
    """In its second epoch, with a forked child that will outlive it."""

    def on_train_epoch_start(self, trainer, module):
        if module.timesteps and not trainer.ckpt_path:
            if (child := os.fork()) == 0:
                time.sleep(300)
                os._exit(0)
            Path("child.partial").write_text(str(child))
            Path("child.partial").rename("child")
            time.sleep(300)


def test_the_command_line_is_refused_and_a_kill_leaves_no_lock(mlflow_client, capsys):
    flags = [*A2C.split(), "--model.total_timesteps", "128", "--model.eval_episodes", "0"]
    first = in_a_process(main, [*flags, "--trainer.callbacks", f"{__name__}.Waits"])
    try:
        wait_until(Path("child").exists)
        config = Path("run/config.yaml").read_text()
        for second in (flags, ["fit", "--ckpt_path", "run"]):
            with pytest.raises(SystemExit, match="2"):
                main(second)
            assert "Another fit is running in run" in capsys.readouterr().err
        experiment = mlflow_client.get_experiment_by_name("lit_drl").experiment_id
        assert [run.info.status for run in mlflow_client.search_runs([experiment])] == ["RUNNING"]
        assert Path("run/config.yaml").read_text() == config
        first.kill()
        wait_until(lambda: first.exitcode is not None)
        main(["fit", "--ckpt_path", "run"])
    finally:
        first.kill()
        if Path("child").exists():
            os.kill(int(Path("child").read_text()), signal.SIGKILL)
    assert (exit_code(first), lit_drl.load("run").timesteps >= 128) == (-9, True)
    assert sorted(os.listdir("run")) == ["config.yaml", "last.ckpt"]


def test_a_file_system_without_locks_gets_a_warning(monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", flock)
    with pytest.warns(UserWarning, match="run cannot be locked"):
        assert fit_in("run").timesteps >= 256


@pytest.mark.parametrize("damage", ["a bit", "another file"])
def test_damage_in_a_replay_file_is_found_on_a_resume(damage):
    shutil.copytree(ROOT / "tests/formats/v2-replay", "run")
    path, other = sorted(Path("run/DQN.ckpt.replay").iterdir())
    content = bytearray(path.read_bytes())
    content[content.index(torch.load(path)["frame"].numpy().tobytes()) + 9] ^= 1
    path.write_bytes(content if damage == "a bit" else other.read_bytes())
    with pytest.raises(CheckpointError, match=f"{path.name} is damaged.*save_replay"):
        fit(lit_drl.DQN("CartPole-v1", total_timesteps=72), "run/DQN.ckpt")
    refilled = lit_drl.DQN("CartPole-v1", total_timesteps=72, save_replay=False)
    assert fit(refilled, "run/DQN.ckpt").timesteps == 72


@pytest.mark.slow
@pytest.mark.parametrize("bits", [0x01, 0x08, 0x10, 0xFF])
def test_no_damaged_byte_of_a_saved_file_changes_what_is_loaded(bits):
    torch.save(saved := {"first_row": 3, "frame": torch.arange(20.0)}, "sound.pt")
    content, refused = Path("sound.pt").read_bytes(), 0
    for index in range(len(content)):
        damaged = content[:index] + bytes([content[index] ^ bits]) + content[index + 1 :]
        Path("damaged.pt").write_bytes(damaged)
        try:
            torch.testing.assert_close(load_safely("damaged.pt"), saved, rtol=0, atol=0)
        except CheckpointError:
            refused += 1
    assert refused > 80  # the tensor's own bytes; padding and dates do not matter


def test_a_file_that_was_saved_without_checksums_loads():
    torch.serialization.set_crc32_options(False)
    try:
        torch.save(torch.ones(3), "plain.pt")
    finally:
        torch.serialization.set_crc32_options(True)
    assert load_safely("plain.pt").tolist() == [1, 1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_ranks_share_the_lock_and_log_one_model(strategy, mlflow_client):
    ranks = f"--trainer.strategy {strategy} --trainer.devices 2 --trainer.accelerator cpu"
    flags = (
        f"{A2C} {ranks} --model.total_timesteps 128 --model.eval_episodes 2 --run.log_model best"
    )
    command = [sys.executable, "-m", "lit_drl", *flags.split()]
    Path("run").mkdir()
    lock = FolderLock(Path("run", LOCK))
    assert lock.acquire()
    refused = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert refused.returncode != 0
    assert "Another fit is running in run" in refused.stderr
    lock.release()
    subprocess.run(command, check=True, timeout=300)
    assert sorted(os.listdir("run")) == ["best.ckpt", "config.yaml", "last.ckpt"]
    assert len(list(Path("mlruns").rglob("policy.onnx"))) == 1
