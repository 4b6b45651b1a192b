"""An actor-critic with a recurrent layer.

All that it knows of an episode's past is one tensor, [batch, width], which is zero at the start:
the actor's recurrent state, a separate critic's, and any previous action and reward, in that order.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from lit_drl.networks.actor_critic import ActorCriticNetwork, Critic
from lit_drl.networks.distributions import Distribution, distribution
from lit_drl.networks.encoders import Architecture
from lit_drl.networks.inputs import EncoderInput
from lit_drl.networks.modes import in_float32
from lit_drl.networks.normalization import RewardScale
from lit_drl.spaces.actions import ActionLayout

CORES = {"gru": nn.GRU, "lstm": nn.LSTM}
ROWS, PLACES = "sequence_rows", "sequence_places"  # a minibatch's keys for its `Sequences`
LONGEST_TIME_SCALE = 50  # steps: the longest time scale of a unit, at initialisation


@dataclass(frozen=True)
class MemoryDesign:
    kind: str
    size: int
    takes_action: bool
    takes_reward: bool
    scales_reward: bool


class Sequences(NamedTuple):
    """How the rows of a flat batch follow each other in time."""

    rows: Tensor  # [steps, sequences]. A shorter sequence repeats its last row
    places: Tensor  # each row's index in the flattened `rows`


class RecurrentLayer(nn.Module):
    def __init__(self, kind: str, inputs: int, size: int) -> None:
        super().__init__()
        self.core, self.size = CORES[kind](inputs, size), size
        self.state_width = size * (2 if kind == "lstm" else 1)
        # The second gate is the LSTM's forget gate, or the GRU's update gate. Its bias gives the
        # units a range of time scales.
        gate_bias, bias = (
            torch.linspace(0, math.log(LONGEST_TIME_SCALE), size),
            self.core.bias_hh_l0,
        )
        with torch.no_grad():
            bias[size : 2 * size] += gate_bias
            if kind == "lstm":  # close the input gate as much, or the cell saturates
                bias[:size] -= gate_bias

    def forward(
        self, features: Tensor, state: Tensor, sequences: Sequences | None
    ) -> tuple[Tensor, Tensor]:
        """Each row's output, and each sequence's last state. By default a row is a sequence."""
        if sequences is None:
            outputs, state = self._run(features[None], state)
            return outputs[0], state
        rows, places = sequences
        padded = features.index_select(0, rows.flatten()).view(*rows.shape, -1)
        outputs, state = self._run(padded, state.index_select(0, rows[0]))
        # Padding comes after a sequence's steps, so it changes none, and it is dropped here.
        return outputs.flatten(0, 1).index_select(0, places), state

    def _run(self, steps: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        if isinstance(self.core, nn.GRU):
            outputs, hidden = self.core(steps, state[None].contiguous())
            return outputs, hidden[0]
        hidden, cell = (half.contiguous() for half in state[None].split(self.size, -1))
        outputs, last = self.core(steps, (hidden, cell))
        return outputs, torch.cat([half.reshape(-1, self.size) for half in last], 1)


class RecurrentBody(nn.Sequential):
    def forward(  # type: ignore[override]
        self, inputs: EncoderInput, state: Tensor, previous: Tensor, sequences: Sequences | None
    ) -> tuple[Tensor, Tensor]:
        features: Any = inputs
        for layer in self:
            if isinstance(layer, RecurrentLayer):
                # In half precision, rounding would add up over an episode.
                joined = torch.cat([features.float(), previous], 1)
                features, state = in_float32(layer, joined, state, sequences)
            else:
                features = layer(features)
        return features, state


class RecurrentNetwork(ActorCriticNetwork):
    """The recurrent layer follows the first hidden layer, or the encoder if there is none."""

    choices: Tensor
    axes: Tensor
    limits: Tensor

    def __init__(
        self,
        architecture: Architecture,
        actions: ActionLayout,
        critic: Critic | None,
        design: MemoryDesign,
        **kwargs: bool,
    ) -> None:
        self.design = design
        self.previous_width = actions.width * design.takes_action + design.takes_reward
        super().__init__(architecture, actions, critic, **kwargs)
        self.reward_moments = RewardScale(is_centred=False) if design.scales_reward else None
        layers = [layer for layer in self.modules() if isinstance(layer, RecurrentLayer)]
        self.state_widths = [layer.state_width for layer in layers]
        self.width = sum(self.state_widths) + self.previous_width
        axes = [axis for axis, size in enumerate(actions.sizes) for _ in range(size)]
        choices = [choice for size in actions.sizes for choice in range(size)]
        for name, values in (("axes", axes), ("choices", choices), ("limits", actions.limits)):
            self.register_buffer(name, torch.tensor(values), persistent=False)

    def new_body(self, architecture: Architecture, copy_encoder: bool) -> tuple[nn.Sequential, int]:
        sizes, design = architecture.hidden_sizes, self.design
        before, width = replace(architecture, hidden_sizes=sizes[:1]).body(
            copy_encoder=copy_encoder
        )
        layer = RecurrentLayer(design.kind, width + self.previous_width, design.size)
        after, width = architecture.hidden_layers(design.size, sizes[1:])
        return RecurrentBody(*before, layer, *after), width

    def forward(  # type: ignore[override]
        self,
        observation: Tensor,
        action_mask: Tensor | None,
        memory: Tensor,
        sequences: Sequences | None = None,
    ) -> tuple[Distribution, Tensor, list[Tensor]]:
        """The policy, the values, and the new states. `memory` is as it was before each row."""
        inputs = self.inputs(observation)
        *states, previous = memory.split([*self.state_widths, self.previous_width], 1)
        if self.design.takes_reward:  # log1p compresses rewards of any size
            reward = previous[:, -1:]
            if (scale := self.reward_moments) is not None:  # and 0 while training has seen no other
                reward = scale.scale(reward) * ((scale.peak > 0) | (scale.count == 0))
            previous = torch.cat([previous[:, :-1], reward.sign() * reward.abs().log1p()], 1)
        features, states[0] = self.actor.body(inputs, states[0], previous, sequences)
        policy = distribution(self.actions, self.actor.from_features(features, action_mask))
        if self.critic_inputs is not None:
            inputs = self.critic_inputs(observation)
        if self.critic_body is not None:
            features, states[1] = self.critic_body(inputs, states[1], previous, sequences)
        return policy, self._value_from(features), states

    def of_batch(self, batch: dict[str, Tensor]) -> tuple[Distribution, Tensor]:
        order = Sequences(batch[ROWS], batch[PLACES]) if ROWS in batch else None
        return self(batch["observation"], batch.get("action_mask"), batch["memory"], order)[:2]

    def policy_of(self, batch: dict[str, Tensor]) -> Distribution:
        return self.of_batch(batch)[0]

    def value_of(self, batch: dict[str, Tensor]) -> Tensor:
        return self.of_batch(batch)[1]

    def step(
        self,
        observation: Tensor,
        action_mask: Tensor | None,
        memory: Tensor,
        rng: np.random.Generator | None,
    ) -> dict[str, Tensor]:
        """One step of acting: greedy, or sampling with `rng`."""
        policy, value, states = self(observation, action_mask, memory)
        action = policy.mode() if rng is None else policy.sample(rng).to(memory.device)
        memories = {"memory": memory, "next_memory": self._memory_after(states, action)}
        return {"action": action, "policy": policy.parameters, "value": value} | memories

    def _memory_after(self, states: list[Tensor], action: Tensor) -> Tensor:
        """The reward's column is zero, until the env has given it."""
        previous = []
        if self.design.takes_action:
            indices, reals = self.actions.split(action)
            if self.actions.discrete_dims:
                previous.append((indices.index_select(1, self.axes) == self.choices).float())
            if self.actions.box_dims:
                previous.append(reals.clamp(self.limits[0], self.limits[1]))  # as the env gets it
        if self.design.takes_reward:
            previous.append(torch.zeros_like(states[0][:, :1]))
        return torch.cat([*states, *previous], 1)
