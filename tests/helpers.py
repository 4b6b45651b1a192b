import multiprocessing
import socket
import time
from functools import cache
from pathlib import Path

import lightning as L
import pytest
import torch

import lit_drl
from benchmarks.learning import quiet_trainer
from lit_drl.cli.main import main

ROOT = Path(__file__).parent.parent
VALUE_BASED = ["DQN", "TwinDQN", "C51", "QRDQN", "Rainbow"]
POLICY_GRADIENT = ["REINFORCE", "A2C", "NPG", "TRPO", "PPO"]
CONTINUOUS = ["SAC", "TD3", "TQC", "XQC"]
DEEP = VALUE_BASED + POLICY_GRADIENT + CONTINUOUS
DISCRETE = ["QLearning", *VALUE_BASED, *POLICY_GRADIENT]
ALL = ["QLearning", *DEEP]
OFFLINE = ["BC", "IQL", "CQL"]

GRU = {"memory": "gru", "memory_size": 8, "memory_inputs": ["action", "reward"]}
LSTM = GRU | {"memory": "lstm", "sequence_length": 5}

UNNORMALISED = {"normalize_observations": False, "normalize_rewards": False}

_REPLAY = {
    "rollout_length": 4,
    "batch_size": 8,
    "updates_per_rollout": 2,
    "learning_starts": 16,
    "buffer_size": 100,
    "target_update_interval": 5,
}
_SMALL = {
    **dict.fromkeys(VALUE_BASED, _REPLAY),
    "C51": _REPLAY | {"v_min": -20, "v_max": 20, "num_atoms": 11},
    "Rainbow": _REPLAY | {"v_min": -20, "v_max": 20, "num_atoms": 11},
    **dict.fromkeys(CONTINUOUS, _REPLAY | {"target_update_interval": 2}),
    **dict.fromkeys(["SAC", "XQC"], _REPLAY | {"target_update_interval": 1}),
    "REINFORCE": {},
    "A2C": {},
    "NPG": {"rollout_length": 16, "critic_epochs": 2, "batch_size": 16},
    "TRPO": {"rollout_length": 16, "critic_epochs": 2, "batch_size": 16},
    "PPO": {"rollout_length": 16, "update_epochs": 2, "batch_size": 16},
}


def slow_for_xqc(names):
    """As parameters of a test that takes seconds."""
    return [pytest.param(x, marks=pytest.mark.slow if x == "XQC" else ()) for x in names]


def small(name, env=None, **arguments):
    """An algorithm, by its name or a subclass, that fits in a fraction of a second."""
    cls = getattr(lit_drl, name) if isinstance(name, str) else name
    name = cls.__name__
    usual = {
        "total_timesteps": 256,
        "timesteps_per_epoch": 96,
        "num_envs": 2,
        "seed": 0,
        "eval_episodes": 0,
    }
    if name == "QLearning":
        return cls(env or "Taxi-v4", **usual | arguments)
    if name in OFFLINE:
        return _small_offline(cls, env, usual | arguments)
    usual_env = "tests.tiny_envs:SlidingCartPole-v0" if name in CONTINUOUS else "CartPole-v1"
    return cls(env or usual_env, **usual | {"hidden_sizes": [16]} | _SMALL[name] | arguments)


def _small_offline(cls, env, arguments):
    """On a log of random play in `env`, with an update for each timestep that is asked for."""
    env = env or ("tests.tiny_envs:SlidingCartPole-v0" if cls.__name__ == "IQL" else "CartPole-v1")
    names = {"total_timesteps": "total_updates", "timesteps_per_epoch": "updates_per_epoch"}
    arguments = {names.get(key, key): x for key, x in arguments.items() if key != "num_envs"}
    usual = {"hidden_sizes": [16], "batch_size": 8, "updates_per_iteration": 16, "env": env}
    return cls(random_log(env), **usual | arguments)


@cache
def random_log(env, episodes=10):
    return lit_drl.record("random", env, episodes, max_steps=30)


def with_methods(base, **methods):
    """A user's subclass, of the same name."""
    base = getattr(lit_drl, base) if isinstance(base, str) else base
    return type(base.__name__, (base,), methods | {"__module__": __name__})


def fit(model, ckpt_path=None, **settings):
    quiet_trainer(**settings).fit(model, ckpt_path=ckpt_path)
    return model


def assert_same_weights(first, second):
    first, second = (x if isinstance(x, dict) else x.state_dict() for x in (first, second))
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def actor_of(model):
    """The part with a `body` and a `head` that chooses the actions."""
    return (
        model.actor if hasattr(model, "actor") else getattr(model.network, "actor", model.network)
    )


def weights_of(network):
    return torch.cat([weight.detach().flatten() for weight in network.parameters()])


class Batches(L.Callback):
    """Keeps every training batch."""

    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.seen.append(batch.clone())


class SaveAt(L.Callback):
    """Saves a checkpoint once, after the iteration that reaches a timestep."""

    def __init__(self, timestep, path="middle.ckpt"):
        self.timestep, self.path, self.saved = timestep, path, False

    def on_train_batch_end(self, trainer, module, *_):
        if module.timesteps >= self.timestep and not self.saved:
            trainer.save_checkpoint(self.path)
            self.saved = True


def in_a_process(target, *args):
    """A fork, which need not import torch again."""
    process = multiprocessing.get_context("fork").Process(target=target, args=args)
    process.start()
    return process


def start_cli(*args):
    return in_a_process(main, list(args))


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return result


def exit_code(process):
    process.join(180)
    process.kill()
    return process.exitcode


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
