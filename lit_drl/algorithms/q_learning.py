"""Tabular Q-learning."""

import math
from typing import Any

import lightning as L
import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor, nn

from lit_drl.acting.exploration import EpsilonGreedy, require_discrete_actions
from lit_drl.errors import ConfigError
from lit_drl.functional.td import greedy_action
from lit_drl.settings.declare import AutoSchedule, Defaults, Setting, When, setting
from lit_drl.spaces.description import Spaces
from lit_drl.training.module import Algorithm

LARGEST_TABLE = 10**8


class QLearning(Algorithm):
    """Tabular Q-learning: Q(s, a) += lr · (r + γ max Q(s', ·) − Q(s, a)).

    Watkins and Dayan, "Q-learning" (1992).
    """

    lr: AutoSchedule = setting("The learning rate, or a schedule.", default=0.1, high=1)
    rollout_length: Setting[int] = setting(
        "Steps of each env between passes over the new transitions.",
        default=16,
        when=When.BETWEEN_FITS,
    )
    epsilon: AutoSchedule = setting(
        "The chance of a random action in ε-greedy exploration, or a schedule.",
        default={"start": 1.0, "end": 0.1, "fraction": 0.5},
        high=1,
    )
    defaults = Defaults(num_envs=8)

    def learn(self, batch: TensorDict) -> None:
        steps = {key: value.transpose(0, 1).flatten(0, 1) for key, value in batch.items()}
        anything = torch.ones(len(steps["action"]), self.actions, dtype=torch.bool)
        # A final state's mask may allow nothing, and its value is then of no use.
        allowed = steps.get("next_action_mask", anything).numpy(force=True)
        states, actions = self._states(steps["observation"]).tolist(), steps["action"].tolist()
        transitions = zip(
            states,
            actions,
            steps["reward"].tolist(),
            (self.gamma * ~steps["terminated"]).tolist(),
            self._states(steps["next_observation"]).tolist(),
            allowed,
            strict=True,
        )
        table, lr, squared_error = self.table.numpy(force=True), self.lr(self.timesteps), 0.0
        for state, action, reward, discount, next_state, next_actions in transitions:
            next_value = max(table[next_state][next_actions].tolist(), default=0.0)
            error = reward + discount * next_value - float(table[state, action])
            table[state, action] += lr * error
            squared_error += error**2
        if self.device.type != "cpu":  # on the CPU, `table` is the parameter's own memory
            self.table.detach().copy_(torch.from_numpy(table))
        self.optimizers().step()  # type: ignore[union-attr]
        self.updates += 1
        self.record("loss/total", squared_error / len(allowed))
        self.record("q/mean", float(table[states, actions].mean()))
        self.record("train/epsilon", self.epsilon(self.timesteps))

    def q_values(self, observation: Any) -> Tensor:
        """One value an action, for one raw observation."""
        return self.table.detach()[self._states(self.encode(observation))][0]

    def choose_action(
        self, observation: Tensor, action_mask: Tensor | None, rng: np.random.Generator | None
    ) -> Tensor:
        greedy = greedy_action(self.table.detach()[self._states(observation)], action_mask)
        if rng is None:
            return greedy
        exploration = EpsilonGreedy(self.actions, self.epsilon)
        return exploration.choose(lambda: greedy, len(greedy), action_mask, self.timesteps, rng)

    def check_before_fit(self, trainer: L.Trainer) -> None:
        if trainer.world_size > 1 or trainer.precision != "32-true":
            raise ConfigError(
                "QLearning updates one float32 table, step by step. Use devices=1 and precision=32."
            )
        super().check_before_fit(trainer)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # It gets no gradient. Its steps advance global_step, which ModelCheckpoint waits for.
        return torch.optim.SGD([self.table])

    @classmethod
    def _check_spaces(cls, env: str, spaces: Spaces) -> None:
        actions, parts = (
            require_discrete_actions("QLearning", env, spaces),
            spaces.observation.parts,
        )
        states = math.prod(size for part in parts for size in part.sizes)
        if any(part.kind != "categorical" for part in parts) or states * actions > LARGEST_TABLE:
            raise ConfigError(
                f"QLearning needs discrete observations and at most {LARGEST_TABLE:,} Q-values, "
                f"but {env} has {spaces}. Use DQN, C51, QRDQN, Rainbow or PPO."
            )

    def _build_networks(self) -> None:
        self.actions = self.spaces.action.sizes[0]
        sizes = [size for part in self.spaces.observation.parts for size in part.sizes]
        self.table = nn.Parameter(torch.zeros(math.prod(sizes), self.actions))
        strides = [math.prod(sizes[index + 1 :]) for index in range(len(sizes))]
        self.strides: Tensor
        self.register_buffer("strides", torch.tensor(strides), persistent=False)

    def _states(self, observation: Tensor) -> Tensor:
        parts = self.spaces.observation.split(observation)
        return (
            torch.cat([part.reshape(part.shape[0], -1) for part in parts], 1) * self.strides
        ).sum(1)
