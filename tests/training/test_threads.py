"""The thread count follows an update's arithmetic, unless a user or a checkpoint has set one."""

import json

import lightning as L
import pytest
import torch

import lit_drl
from lit_drl.cli.main import main
from lit_drl.studies.worker import run_job
from lit_drl.training.trainer import threads
from tests.helpers import SaveAt, fit, small

CORES = 4
# 67,586 weights, so this batch holds two threads' arithmetic.
WIDE = {"hidden_sizes": [256, 256], "batch_size": 800, "buffer_size": 800, "learning_starts": 800}
WIDE |= {"total_timesteps": 16}
pytestmark = pytest.mark.filterwarnings("ignore:learning_starts")


@pytest.fixture(autouse=True)
def counts(monkeypatch):
    """On an untouched machine of four cores. It gives the count that each fit trained with."""
    seen, now = [], [CORES]
    monkeypatch.setattr("psutil.cpu_count", lambda logical=True: CORES)
    monkeypatch.setattr(torch, "get_num_threads", lambda: now[-1])
    monkeypatch.setattr(torch, "set_num_threads", now.append)
    monkeypatch.setattr(L.LightningModule, "on_train_start", lambda _: seen.append(now[-1]))
    state = {"AT_IMPORT": CORES, "_IS_FROM_A_VARIABLE": False, "_pinned": None, "_suggested": None}
    for name, value in state.items():
        monkeypatch.setattr(threads, name, value)
    for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(variable, raising=False)
    return seen


def wide(**arguments):
    return small("DQN", **WIDE | arguments)


@pytest.mark.parametrize(
    ("name", "arguments", "count"),
    [
        ("SAC", {}, 1),
        ("XQC", {}, 1),
        ("SAC", {"hidden_sizes": [256, 256], "batch_size": 256}, 2),
        ("SAC", {"hidden_sizes": [256, 256], "batch_size": 4096}, CORES),
        ("PPO", {"hidden_sizes": [256, 256], "batch_size": 64}, 1),
        ("REINFORCE", {"hidden_sizes": [256, 256]}, 1),
    ],
)
def test_the_count_grows_with_the_arithmetic_up_to_the_cores(name, arguments, count):
    lit_drl.tune_process(getattr(lit_drl, name)("Pendulum-v1", **arguments))
    assert torch.get_num_threads() == count


def test_a_fit_takes_that_count_and_restores_the_one_before(counts):
    fit(wide())
    fit(wide(batch_size=64))
    assert (counts, torch.get_num_threads()) == ([2, 1], CORES)


@pytest.mark.parametrize(
    ("choose", "count"),
    [
        (lambda *_: torch.set_num_threads(3), 3),
        (lambda model, _: lit_drl.tune_process(model, threads=CORES), CORES),
        (lambda _, patch: patch.setenv("MKL_NUM_THREADS", str(CORES)), CORES),
    ],
)
def test_a_users_count_beats_the_rule_and_the_checkpoint(choose, count, counts, monkeypatch):
    fit(wide(), callbacks=[SaveAt(8)])
    choose(model := wide(), monkeypatch)
    lit_drl.tune_process(model)
    fit(model, "middle.ckpt")
    assert counts == [2, count]


def test_a_resume_keeps_the_count_and_an_older_checkpoint_has_one_thread(counts):
    fit(wide(), callbacks=[SaveAt(8)])
    lit_drl.tune_process(model := wide(batch_size=8))
    fit(model, "middle.ckpt")
    checkpoint = torch.load("middle.ckpt")
    del checkpoint["lit_drl"]["optimization"]["threads"]
    torch.save(checkpoint, "older.ckpt")
    fit(wide(), "older.ckpt")
    assert counts == [2, 2, 1]


def config(folder):
    model = {"class_path": "DQN", "init_args": WIDE | {"env": "CartPole-v1", "eval_episodes": 0}}
    return {"model": model, "trainer": {"logger": False}, "run": {"folder": folder}}


def test_a_studys_run_has_one_thread_which_the_command_line_resumes_with(counts, monkeypatch):
    job = {"config": config("study"), "share": None, "run_id": None, "jobs": 1}
    assert run_job(job, print) == {}
    monkeypatch.setattr(threads, "_pinned", None)
    torch.set_num_threads(CORES)
    main(["fit", "--ckpt_path", "study/last.ckpt", "--model.total_timesteps", "256"])
    with open("alone.yaml", "w") as file:
        json.dump(config("alone"), file)
    main(["fit", "--config", "alone.yaml"])
    assert counts == [1, 1, 2]


def test_a_variable_sets_the_count_of_a_studys_runs_and_of_ranks(monkeypatch):
    assert threads.count_among(wide(), 2) == 1
    monkeypatch.setattr(threads, "_IS_FROM_A_VARIABLE", True)
    assert threads.count_among(wide(), 2) == CORES
