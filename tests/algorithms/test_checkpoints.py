import os
import resource
import shutil
import signal
import sys
import tracemalloc
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

import lit_drl
from lit_drl.errors import CheckpointError
from lit_drl.tracking import RunFolder
from tests.helpers import (
    CONTINUOUS,
    GRU,
    LSTM,
    OFFLINE,
    POLICY_GRADIENT,
    VALUE_BASED,
    Batches,
    SaveAt,
    assert_same_weights,
    exit_code,
    fit,
    in_a_process,
    random_log,
    small,
)
from tests.tiny_envs import BitFlip, Reach, Unseeded

NORMALISED = {"normalize_observations": True, "normalize_rewards": True}
ATARI = {"frame_size": 42, "max_episode_steps": 40, "episodic_life": True}
CASES = [
    *((name, None, {}) for name in ["QLearning", *VALUE_BASED]),
    *((name, None, NORMALISED) for name in POLICY_GRADIENT),
    ("DQN", None, {"target_tau": 0.1, "subprocess_envs": True, "optimizer": "rmsprop"}),
    ("Rainbow", "LunarLander-v3", {}),
    *((name, None, {"normalize_observations": True, "n_step": 2}) for name in CONTINUOUS),
    ("SAC", "Hopper-v5", {"exploration_noise": "pink", "critic_dropout": 0.1, "policy_delay": 3}),
    ("TD3", Reach, {"hindsight": True, "prioritized": True, "n_step": 3}),
    ("Rainbow", BitFlip, {"hindsight": True, "subprocess_envs": True}),
    *((name, None, {}) for name in OFFLINE),
    ("Rainbow", "CartPole-v1", {"demonstrations": random_log("CartPole-v1")}),
    ("SAC", "Pendulum-v1", {"demonstrations": random_log("Pendulum-v1"), "policy_warmup": 100}),
    ("PPO", "Pendulum-v1", NORMALISED),
    ("PPO", "Acrobot-v1", NORMALISED | LSTM),
    ("A2C", "CartPole-v1", GRU),
    ("NPG", "Hopper-v5", {"fisher": "kfac"}),
    ("Rainbow", "ALE/Breakout-v5", {"env_kwargs": ATARI, "encoder": "fast", "random_shift": 2}),
    ("PPO", "ALE/Pong-v5", {"env_kwargs": ATARI}),
]


@pytest.fixture
def small_segments(monkeypatch):
    """So that a small replay goes into files beside the checkpoint, as a large one does."""
    monkeypatch.setattr("lit_drl.data.segments.SEGMENT_BYTES", 500)


@pytest.mark.parametrize(("name", "env", "arguments"), CASES, ids=[f"{c[0]}-{c[1]}" for c in CASES])
@pytest.mark.wide(one_in=4)
def test_a_resume_in_mid_episode_is_bit_identical(name, env, arguments):
    arguments = arguments | {"lr": {"start": 0.01, "end": 0.001}, "total_timesteps": 320}
    whole = fit(small(name, env, **arguments), callbacks=[SaveAt(150)])
    assert (
        150 <= torch.load("middle.ckpt", weights_only=True)["state_dict"]["_extra_state"][0] < 320
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(restored|resum)")
        resumed = fit(small(name, env, **arguments), "middle.ckpt")
    assert_same_weights(whole, resumed)
    assert resumed.metrics.total_score == pytest.approx(whole.metrics.total_score)


@pytest.mark.usefixtures("small_segments")
@pytest.mark.parametrize("name", ["Rainbow", "REINFORCE"])
@pytest.mark.wide(one_in=2)
def test_a_resume_from_every_checkpoint_of_a_run(name):
    every_epoch = ModelCheckpoint("all", save_top_k=-1)
    moments = [SaveAt(timestep, f"all/{timestep}.ckpt") for timestep in (1, 96, 100, 288)]
    arguments = {"eval_episodes": 1, "total_timesteps": 384}
    whole = fit(
        small(name, **arguments), callbacks=[every_epoch, *moments], enable_checkpointing=True
    )
    for path in Path("all").glob("*.ckpt"):
        assert_same_weights(whole, fit(small(name, **arguments), path))


def test_a_resume_covers_dropout_a_drawn_seed_and_a_larger_budget():
    def model(torch_seed, **arguments):
        torch.manual_seed(torch_seed)
        encoder = nn.Sequential(nn.Linear(4, 8), nn.Dropout(0.5))
        return small("PPO", encoder=encoder, seed=None, **arguments)

    fit(model(1, total_timesteps=128)).trainer.save_checkpoint("end.ckpt")
    whole, resumed = fit(model(1)), fit(model(2), "end.ckpt")
    assert_same_weights(whole, resumed)
    assert whole.seed == resumed.seed


def test_a_fit_with_no_budget_left_says_so_and_changes_nothing():
    whole = fit(small("DQN"), callbacks=[SaveAt(256)])
    with pytest.warns(UserWarning, match="already spent"):
        assert_same_weights(whole, fit(small("DQN"), "middle.ckpt"))


def test_a_simulator_that_cannot_be_restored_is_reported_once_and_starts_afresh():
    fit(small("DQN", Unseeded, n_step=3, buffer_size=300), callbacks=[SaveAt(128)])
    with pytest.warns(UserWarning, match="cannot be restored") as caught:
        storage = fit(
            small("DQN", Unseeded, n_step=3, buffer_size=300), "middle.ckpt"
        ).loader.storage
    assert sum("cannot be restored" in str(warning.message) for warning in caught) == 1
    before_the_cut = storage.get(storage.indices(62, 64))
    assert before_the_cut["reward"].tolist() == pytest.approx([1.99, 1.99, 1, 1])
    assert (before_the_cut["next_observation"] > 0).all(), "a reset shows 0"
    assert (before_the_cut["discount"] > 0).all()


def test_without_a_saved_replay_it_is_refilled_before_the_next_update():
    arguments, batches = {"save_replay": False, "learning_starts": 40}, Batches()
    fit(small("DQN", **arguments), callbacks=[SaveAt(128)])
    assert "replay" not in torch.load("middle.ckpt")["lit_drl"]["ranks"][0]
    fit(small("DQN", **arguments), "middle.ckpt", callbacks=[batches])
    assert [len(batch) for batch in batches.seen[:6]] == [0, 0, 0, 0, 16, 16]


@pytest.mark.usefixtures("small_segments")
def test_each_save_writes_only_new_rows_and_old_files_go(monkeypatch):
    written, save = [], torch.save

    def counting(content, file):
        written.append(len(content.get("action", ())))
        save(content, file)

    monkeypatch.setattr(torch, "save", counting)
    callbacks = [RunFolder("run"), ModelCheckpoint("latest")]
    fit(
        small("DQN", buffer_size=400, total_timesteps=960, eval_episodes=1),
        callbacks=callbacks,
        enable_checkpointing=True,
    )
    assert 900 < sum(written) <= 960  # over twenty saves, to two places
    for folder in ("run", "latest"):
        (replay,) = Path(folder).glob("*.replay")
        assert sum(len(torch.load(path)["action"]) for path in replay.iterdir()) < 430
    assert "ranks" not in torch.load("run/best.ckpt")["lit_drl"]


def test_saving_a_large_replay_does_not_double_memory():
    model = fit(small("DQN", "ALE/Pong-v5", buffer_size=40_000, total_timesteps=8))
    model.loader.reserve(20_000)
    model.loader.storage.rows_written = 20_000  # 280 MB of blank frames
    tracemalloc.start()
    model.trainer.save_checkpoint("large.ckpt")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sum(path.stat().st_size for path in Path("large.ckpt.replay").iterdir()) > 280e6
    assert peak < 50e6
    shutil.rmtree("large.ckpt.replay")


def fit_in_run_folder(**arguments):
    return fit(
        small("Rainbow", **arguments), callbacks=[RunFolder("run")], enable_checkpointing=True
    )


@pytest.mark.usefixtures("small_segments")
@pytest.mark.parametrize("operation", ["fsync", "replace", "unlink"])
@pytest.mark.wide(one_in=3)
def test_a_kill_at_any_point_of_a_save_leaves_a_checkpoint_that_resumes(operation):
    def killed_at(call):
        original, calls = getattr(os, operation), []

        def deadly(*args, **kwargs):
            calls.extend([None] * Path("run/last.ckpt").exists())
            if len(calls) == call:
                os.kill(os.getpid(), signal.SIGKILL)
            return original(*args, **kwargs)

        setattr(os, operation, deadly)
        fit_in_run_folder()

    whole = fit(small("Rainbow"))
    for call in (1, 4, 7):
        shutil.rmtree("run", ignore_errors=True)
        assert exit_code(in_a_process(killed_at, call)) == -signal.SIGKILL
        assert_same_weights(whole, fit(small("Rainbow"), "run/last.ckpt"))


def test_a_full_disk_leaves_the_previous_checkpoint():
    def with_no_room():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
        with pytest.raises(CheckpointError, match="previous checkpoint is intact"):
            fit(
                small("Rainbow"),
                "run/last.ckpt",
                callbacks=[RunFolder("run")],
                enable_checkpointing=True,
            )

    fit(small("Rainbow"), callbacks=[RunFolder("run")], enable_checkpointing=True, max_epochs=1)
    assert exit_code(in_a_process(with_no_room)) == 0
    assert os.listdir("run") == ["last.ckpt"]
    assert_same_weights(fit(small("Rainbow")), fit(small("Rainbow"), "run/last.ckpt"))


def test_broken_weights_never_replace_a_good_checkpoint():
    model = fit(small("PPO"), callbacks=[SaveAt(64)])
    model.network.actor.head.bias.detach().fill_(torch.nan)
    with pytest.raises(CheckpointError, match="has become NaN"):
        model.trainer.save_checkpoint("middle.ckpt")
    assert lit_drl.load("middle.ckpt").timesteps == 64


def test_loading_builds_no_env_and_imports_nothing_that_the_file_names():
    Path("named_env.py").write_text(
        "import gymnasium as gym\ngym.register('Named-v0', 'tests.tiny_envs:Counter')"
    )
    model = fit(small("C51", "named_env:Named-v0", v_min=None, v_max=None), callbacks=[SaveAt(256)])
    del sys.modules["named_env"], gym.registry["Named-v0"]
    assert torch.equal(lit_drl.load("middle.ckpt").q_values([1, 2]), model.q_values([1, 2]))
    checkpoint = torch.load("middle.ckpt")
    checkpoint["lit_drl"]["algorithm"] = "named_env.C51"
    torch.save(checkpoint, "foreign.ckpt")
    with pytest.raises(CheckpointError, match="not part of lit_drl"):
        lit_drl.load("foreign.ckpt")
    assert "named_env" not in sys.modules


class RunsCode:
    def __reduce__(self):
        return os.mkdir, ("it ran",)


def test_code_that_a_checkpoint_cannot_hold_is_asked_for():
    def make():
        return gym.make("CartPole-v1")

    model = fit(small("PPO", make, encoder=nn.Linear(4, 5), **NORMALISED), callbacks=[SaveAt(256)])
    with pytest.raises(CheckpointError, match=r"encoder=\.\.\."):
        lit_drl.load("middle.ckpt")
    loaded = lit_drl.PPO.load_from_checkpoint("middle.ckpt", encoder=nn.Linear(4, 5))
    assert loaded.value(np.ones(4)) == model.value(np.ones(4))
    with pytest.raises(CheckpointError, match=r"env=\.\.\."):
        lit_drl.evaluate(loaded)
    assert lit_drl.evaluate(loaded, env=make) == lit_drl.evaluate(model)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path, _: path.write_bytes(path.read_bytes()[:999]), "cut short"),
        (lambda path, _: path.unlink(), "no file"),
        (lambda path, _: torch.save({"state_dict": {}}, path), "not a lit_drl checkpoint"),
        (
            lambda path, good: torch.save(good | {"extra": RunsCode()}, path),
            "not a lit_drl checkpoint",
        ),
        (
            lambda path, good: torch.save(good | {"lit_drl": {"format_version": 99}}, path),
            "version 99.*Upgrade",
        ),
    ],
)
def test_unreadable_checkpoints(damage, message):
    fit(small("DQN"), callbacks=[SaveAt(64)])
    damage(Path("middle.ckpt"), torch.load("middle.ckpt"))
    for use in (lit_drl.load, lambda path: fit(small("DQN"), path)):
        with pytest.raises(CheckpointError, match=message):
            use("middle.ckpt")
    assert not Path("it ran").exists()


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("PPO", {}, "is of DQN, not PPO"),
        ("DQN", {"env": "Acrobot-v1"}, r"vector \[4\].*Acrobot-v1 has .*vector \[6\]"),
        ("DQN", {"hidden_sizes": [8]}, r"hidden_sizes \(was \[16\], is \[8\]\)"),
        ("DQN", {"num_envs": 4}, r"num_envs \(was 2, is 4\).*save_replay"),
        ("DQN", {"optimizer": "sgd"}, "cannot change optimizer"),
        ("DQN", {"seed": 1}, "cannot change seed"),
        ("DQN", {"activation": "tanh"}, "cannot change activation"),
    ],
)
@pytest.mark.wide(one_in=3)
def test_mismatched_checkpoints(name, arguments, message):
    fit(small("DQN"), callbacks=[SaveAt(64)])
    with pytest.raises(CheckpointError, match=message):
        fit(small(name, **arguments), "middle.ckpt")


@pytest.mark.usefixtures("small_segments")
def test_a_run_may_move_but_not_lose_its_replay_unnoticed():
    whole = fit(small("DQN"), callbacks=[SaveAt(128, "here/last.ckpt")])
    Path("here").rename("there")
    Path("there/last.ckpt").rename("there/renamed.ckpt")
    assert_same_weights(whole, fit(small("DQN"), "there/renamed.ckpt"))
    shutil.rmtree("there/last.ckpt.replay")
    with pytest.raises(CheckpointError, match=r"replay is missing.*save_replay"):
        fit(small("DQN"), "there/renamed.ckpt")
    with pytest.warns(UserWarning, match="number of envs"):
        assert (
            fit(small("DQN", save_replay=False, num_envs=4), "there/renamed.ckpt").timesteps == 256
        )
