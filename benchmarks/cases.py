"""Each case's arguments for lit_drl and its peers: the same network, batch and update count."""

from dataclasses import dataclass, replace
from typing import Any

CARTPOLE, PONG = "CartPole-v1", "PongNoFrameskip-v4"
# The peers do none of this by default.
_PLAIN = {"normalize_observations": False, "normalize_rewards": False}
_PLAIN_POLICY = _PLAIN | {"entropy_coef": 0}
_PLAIN_VALUE = _PLAIN | {"layer_norm": False, "n_step": 1}


@dataclass(frozen=True)
class Case:
    name: str
    algorithm: str
    env: str
    num_envs: int
    warm_up: int  # timesteps before the clock starts
    timesteps: int  # timed
    ours: dict[str, Any]
    peer: dict[str, Any]
    precision: str = "32-true"
    compile_cache: str | None = None

    @property
    def is_in_sbx(self) -> bool:
        return self.env != PONG and self.algorithm in ("PPO", "DQN", "SAC") and not self.has_memory

    @property
    def has_memory(self) -> bool:
        return "memory" in self.ours

    def compiled(self, flag: bool) -> "Case":
        return replace(self, ours=self.ours | {"compile": flag})


def _replay_case(
    name: str,
    algorithm: str,
    env: str,
    *,
    envs: int,
    steps: int,
    updates: int,
    batch: int,
    timesteps: int,
) -> Case:
    start, interval, epsilon = 256, 128, 0.05
    shared = {"batch_size": batch, "buffer_size": 10_000, "learning_starts": start}
    ours: dict[str, Any] = {
        **_PLAIN_VALUE,
        "hidden_sizes": [256, 256] if env == CARTPOLE else None,
        "rollout_length": steps,
        "updates_per_rollout": updates,
        "target_update_interval": interval,
        "epsilon": epsilon,
        "lr": 1e-4,
    }
    peer: dict[str, Any] = {
        "train_freq": steps,
        "gradient_steps": updates,
        "target_update_interval": interval * envs * steps // updates,  # it counts timesteps
        "exploration_initial_eps": epsilon,
        "exploration_final_eps": epsilon,
        "learning_rate": 1e-4,
        "policy_kwargs": {"net_arch": [256, 256]} if env == CARTPOLE else {},
    }
    if algorithm == "QRDQN":
        peer["policy_kwargs"]["n_quantiles"] = 51
    else:
        ours["loss"] = "huber"
    warm_up = start + max(64, envs * steps)
    return Case(name, algorithm, env, envs, warm_up, timesteps, shared | ours, shared | peer)


def _sac_case(env: str, width: int, batch: int, timesteps: int) -> Case:
    shared = {"batch_size": batch, "buffer_size": 10_000, "learning_starts": 256}
    ours = {
        **_PLAIN,
        "hidden_sizes": [width, width],
        "rollout_length": 8,
        "updates_per_rollout": 8,
        "lr": 3e-4,
    }
    peer = {"policy_kwargs": {"net_arch": [width, width]}, "train_freq": 8, "gradient_steps": 8}
    name = f"SAC on {env.split('-')[0]}, {width}×{width}"
    return Case(name, "SAC", env, 1, 288, timesteps, shared | ours, shared | peer)


_PONG_PPO = Case(
    "Pong PPO",
    "PPO",
    PONG,
    num_envs=8,
    warm_up=1024,
    timesteps=1024,
    ours={
        "batch_size": 256,
        "update_epochs": 4,
        "entropy_coef": 0.01,
        "clip_range": 0.1,
        "lr": 2.5e-4,
    },
    peer={
        "n_steps": 128,
        "batch_size": 256,
        "n_epochs": 4,
        "ent_coef": 0.01,
        "clip_range": 0.1,
        "learning_rate": 2.5e-4,
    },
)
_PONG_DQN = _replay_case(
    "Pong DQN", "DQN", PONG, envs=8, steps=1, updates=2, batch=128, timesteps=128
)

CASES = {
    "cartpole-ppo": Case(
        "PPO",
        "PPO",
        CARTPOLE,
        num_envs=8,
        warm_up=256,
        timesteps=10_240,
        ours={
            **_PLAIN_POLICY,
            "rollout_length": 32,
            "batch_size": 256,
            "update_epochs": 20,
            "lr": 3e-4,
        },
        peer={"n_steps": 32, "batch_size": 256, "n_epochs": 20},
    ),
    "cartpole-lstm": Case(
        "PPO with an LSTM",
        "PPO",
        CARTPOLE,
        num_envs=8,
        warm_up=256,
        timesteps=2560,
        # Without hidden layers the LSTM takes the observation, as the peer's must.
        ours={
            **_PLAIN_POLICY,
            "memory": "lstm",
            "hidden_sizes": [],
            "rollout_length": 32,
            "batch_size": 256,
            "lr": 5e-4,
        },
        peer={
            "n_steps": 32,
            "batch_size": 256,
            "learning_rate": 5e-4,
            "policy_kwargs": {"lstm_hidden_size": 64, "net_arch": []},
        },
    ),
    "cartpole-a2c": Case(
        "A2C",
        "A2C",
        CARTPOLE,
        num_envs=8,
        warm_up=200,
        timesteps=16_000,
        ours={**_PLAIN_POLICY, "rollout_length": 5, "gae_lambda": 0.95, "lr": 7e-4},
        peer={"n_steps": 5, "gae_lambda": 0.95, "use_rms_prop": False},
    ),
    "cartpole-trpo": Case(
        "TRPO",
        "TRPO",
        CARTPOLE,
        num_envs=2,
        warm_up=1024,
        timesteps=6144,
        ours={**_PLAIN_POLICY, "rollout_length": 512, "batch_size": 512, "critic_epochs": 20},
        peer={"n_steps": 512, "batch_size": 512, "n_critic_updates": 20},
    ),
    "cartpole-dqn": _replay_case(
        "DQN, 128 updates to 256 timesteps",
        "DQN",
        CARTPOLE,
        envs=1,
        steps=256,
        updates=128,
        batch=64,
        timesteps=4096,
    ),
    "cartpole-qrdqn": _replay_case(
        "QR-DQN, 128 updates to 256 timesteps",
        "QRDQN",
        CARTPOLE,
        envs=1,
        steps=256,
        updates=128,
        batch=64,
        timesteps=1536,
    ),
    "cartpole-dqn-1": _replay_case(
        "DQN, one update a timestep",
        "DQN",
        CARTPOLE,
        envs=1,
        steps=1,
        updates=1,
        batch=64,
        timesteps=1600,
    ),
    "pendulum-sac": _sac_case("Pendulum-v1", width=64, batch=100, timesteps=800),
    "halfcheetah-sac": _sac_case("HalfCheetah-v5", width=256, batch=256, timesteps=240),
    "pong-ppo": _PONG_PPO,
    "pong-dqn": _PONG_DQN,
    "pong-ppo-bf16": replace(_PONG_PPO, name="Pong PPO, bf16", precision="bf16-mixed"),
    "pong-dqn-bf16": replace(_PONG_DQN, name="Pong DQN, bf16", precision="bf16-mixed"),
}
