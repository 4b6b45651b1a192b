"""The switch that gives A2C and PPO a memory. With it off, every method here is its base's."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, NoReturn

import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor

from lit_drl import checks
from lit_drl.acting.recurrent_state import RecurrentState, with_reward
from lit_drl.algorithms.actor_critic import ActorCritic
from lit_drl.data import sequences
from lit_drl.data.minibatches import Minibatch
from lit_drl.envs.source import Env
from lit_drl.errors import ConfigError
from lit_drl.functional.arrays import to_numpy
from lit_drl.networks.actor_critic import ActorCriticNetwork, Critic
from lit_drl.networks.distributions import Distribution
from lit_drl.networks.memory import CORES, MemoryDesign, RecurrentNetwork, Sequences

USUAL_SIZE, USUAL_SEQUENCE = 64, 32


class RecurrentActorCritic(ActorCritic):
    """An actor-critic that may remember its episode.

    Args:
        memory: A recurrent layer, for envs whose observation does not tell their state.
        memory_size: Its units. Default: 64.
        memory_inputs: Also show it the previous "action", "reward", or both.
        sequence_length: The most steps that a gradient flows back. Default: up to 32.
    """

    def __init__(
        self,
        env: Env,
        *,
        memory: Literal["gru", "lstm"] | None = None,
        memory_size: int | None = None,
        memory_inputs: Sequence[Literal["action", "reward"]] | None = None,
        sequence_length: int | None = None,
        **kwargs: Any,
    ) -> None:
        self._design = _checked_design(memory, memory_size, memory_inputs, sequence_length)
        super().__init__(env, **kwargs)
        self._recall, self._asked_length = RecurrentState(), sequence_length
        self.memory_width, self.takes_reward = 0, False
        if self._design is not None:
            self.memory_width, self.takes_reward = self._recurrent.width, self._design.takes_reward
            self._sequence_length = checks.count(
                "sequence_length", checks.default(sequence_length, USUAL_SEQUENCE)
            )
            self._fit_sequences_into("rollout_length", self.rollout_length)
            self.settle_arguments(memory_size=self._design.size)

    def new_network(self, critic: Critic | None, **options: bool) -> ActorCriticNetwork:
        if self._design is None:
            return super().new_network(critic, **options)
        actions = self.spaces.action
        return RecurrentNetwork(self.architecture, actions, critic, self._design, **options)

    def checked_batch_size(self, batch_size: int | None) -> int:
        size = super().checked_batch_size(batch_size)
        if self.memory_width:
            self._fit_sequences_into("batch_size", size)
        return size

    # Acting

    def choose_action(
        self, observation: Tensor, action_mask: Tensor | None, rng: np.random.Generator | None
    ) -> Tensor:
        if self.memory_width:
            self._refuse("one observation does not decide its action")
        return super().choose_action(observation, action_mask, rng)

    def value(self, observation: Any) -> Tensor:
        if self.memory_width:
            self._refuse("one observation does not decide its value")
        return super().value(observation)

    def choose_from_memory(
        self,
        observation: Tensor,
        action_mask: Tensor | None,
        rng: np.random.Generator | None,
        memory: Tensor,
    ) -> tuple[Tensor, Tensor]:
        policy, _, states = self._recurrent(observation, action_mask, memory)
        action = policy.mode() if rng is None else policy.sample(rng).to(memory.device)
        return action, self._recurrent.memory_after(states, action)

    def explore(self, observation: Tensor, action_mask: Tensor | None) -> dict[str, Tensor]:
        if not self.memory_width:
            return super().explore(observation, action_mask)
        memory = self._recall.before_step(self, self.loader.simulator)
        policy, value, states = self._recurrent(observation, action_mask, memory)
        action = policy.sample(self.rng)
        self._recall.latest = self._recurrent.memory_after(states, action.to(memory.device))
        memories = {"memory": memory, "next_memory": self._recall.latest}
        return {"action": action, "policy": policy.parameters, "value": value} | memories

    # Learning

    def training_step(self, batch: TensorDict, batch_idx: int) -> None:
        if self.takes_reward:  # before it is normalised
            batch.set("next_memory", with_reward(batch["next_memory"], batch["reward"]))
        super().training_step(batch, batch_idx)

    def successor_values(self, rollout: Minibatch, which: np.ndarray) -> np.ndarray:
        """A final observation gets the memory that it would have had, had the episode gone on."""
        if not self.memory_width:
            return super().successor_values(rollout, which)
        observation, memory = rollout["next_observation"][which], rollout["next_memory"][which]
        with self.acting(), torch.no_grad():
            return to_numpy(self._recurrent(observation, None, memory)[1])

    def flattened(self, rollout: Minibatch) -> Minibatch:
        flat = super().flattened(rollout)
        if self.memory_width:
            restarted = to_numpy(rollout.get("restarted", rollout["done"]))  # not by a lost life
            layout = sequences.lay_out(sequences.number_sequences(restarted, self._sequence_length))
            for key, indices in zip((sequences.ROWS, sequences.PLACES), layout, strict=True):
                flat[key] = torch.from_numpy(indices).to(self.device)
            flat["memory"] = rollout["memory"].flatten(0, 1)
        return flat

    def passes(self, batch: Minibatch, size: int, count: int) -> Iterator[Iterable[Minibatch]]:
        if not self.memory_width:
            return super().passes(batch, size, count)
        return sequences.passes(batch, size, count, self.rng)

    def policy_and_value(self, batch: Minibatch) -> tuple[Distribution, Tensor]:
        if not self.memory_width:
            return super().policy_and_value(batch)
        is_ordered = sequences.ROWS in batch
        order = Sequences(batch[sequences.ROWS], batch[sequences.PLACES]) if is_ordered else None
        observation, mask = batch["observation"], batch.get("action_mask")
        return self._recurrent(observation, mask, batch["memory"], order)[:2]

    def policy_of(self, batch: Minibatch) -> Distribution:
        return self.policy_and_value(batch)[0] if self.memory_width else super().policy_of(batch)

    def rank_state(self) -> dict[str, Any]:
        if not self.memory_width:
            return super().rank_state()
        memory = self._recall.before_step(self, self.loader.simulator)
        return super().rank_state() | {"memory": memory.cpu()}

    def load_rank_state(self, state: dict[str, Any]) -> None:
        super().load_rank_state(state)
        self._recall.latest = state.get("memory")

    @property
    def _recurrent(self) -> RecurrentNetwork:
        assert isinstance(self.network, RecurrentNetwork)
        return self.network

    def _fit_sequences_into(self, name: str, limit: int) -> None:
        if self._asked_length is not None:
            checks.at_most("sequence_length", self._sequence_length, name, limit)
        self._sequence_length = min(self._sequence_length, limit)
        self.settle_arguments(sequence_length=self._sequence_length)

    def _refuse(self, reason: str) -> NoReturn:
        raise ConfigError(
            f"This {type(self).__name__} has a memory, so {reason}. Make a player = "
            "model.player(), call player.act(observation) at each step, and player.reset() "
            "before each episode."
        )


def _checked_design(kind: Any, size: Any, inputs: Any, length: Any) -> MemoryDesign | None:
    checks.only_with(
        "memory", kind is not None, memory_size=size, memory_inputs=inputs, sequence_length=length
    )
    if kind is None:
        return None
    if not isinstance(inputs, list | tuple | None):
        raise ConfigError(f"memory_inputs must be a list, as in ['action'], not {inputs!r}.")
    names = {
        checks.choice("Each of memory_inputs", name, ("action", "reward")) for name in inputs or ()
    }
    return MemoryDesign(
        checks.choice("memory", kind, CORES),
        checks.count("memory_size", checks.default(size, USUAL_SIZE)),
        takes_action="action" in names,
        takes_reward="reward" in names,
    )
