"""The network of the policy-gradient family."""

import math
from collections.abc import Callable
from typing import Literal, cast

import numpy as np
import torch
from torch import Tensor, nn

from lit_drl.networks.distributions import FORBIDDEN_LOGIT, Distribution, distribution
from lit_drl.networks.encoders import Architecture
from lit_drl.networks.inputs import EncoderInput
from lit_drl.networks.modes import in_float32
from lit_drl.networks.plain_mlp import PlainMLP
from lit_drl.spaces.actions import ActionLayout

Critic = Literal["shared", "separate"]


class Actor(nn.Module):
    """Gives the parameters of the action distribution."""

    def __init__(self, architecture: Architecture, actions: ActionLayout) -> None:
        super().__init__()
        continuous = actions.kind == "continuous"
        outputs = len(actions.low) if continuous else sum(actions.sizes)
        self.body, self.width = architecture.body()
        self.head = nn.Linear(self.width, outputs)
        self.log_std = nn.Parameter(torch.zeros(outputs)) if continuous else None

    def forward(self, inputs: EncoderInput, action_mask: Tensor | None = None) -> Tensor:
        return self.from_features(self.body(inputs), action_mask)

    def from_features(self, features: Tensor, action_mask: Tensor | None) -> Tensor:
        return self.from_output(in_float32(self.head, features), action_mask)

    def from_output(self, output: Tensor, action_mask: Tensor | None) -> Tensor:
        if self.log_std is not None:
            return torch.cat([output, self.log_std.expand_as(output)], -1)
        return output if action_mask is None else output.masked_fill(~action_mask, FORBIDDEN_LOGIT)


class ActorCriticNetwork(nn.Module):
    def __init__(
        self,
        architecture: Architecture,
        actions: ActionLayout,
        critic: Critic | None,
        *,
        normalize: bool,
        orthogonal: bool,
    ) -> None:
        super().__init__()
        self.actions, self.is_shared = actions, critic == "shared"
        self.inputs = architecture.inputs(normalize)
        self.actor = Actor(architecture, actions)
        self.critic_body = architecture.body(copy_encoder=True)[0] if critic == "separate" else None
        self.value_head = nn.Linear(self.actor.width, 1) if critic else None
        if orthogonal:
            # A user's encoder may be pretrained, so it keeps its weights.
            first = 1 if isinstance(architecture.encoder, nn.Module) else 0
            for body in filter(None, [self.actor.body, self.critic_body]):
                _initialize_orthogonally(body[first:], math.sqrt(2))
            _initialize_orthogonally(self.actor.head, 0.01)
            if self.value_head is not None:
                _initialize_orthogonally(self.value_head, 1.0)

    def forward(
        self, observation: Tensor, action_mask: Tensor | None = None
    ) -> tuple[Distribution, Tensor]:
        """The policy, and the values of shape [batch]."""
        inputs = self.inputs(observation)
        features = self.actor.body(inputs)
        policy = distribution(self.actions, self.actor.from_features(features, action_mask))
        critic_features = features if self.critic_body is None else self.critic_body(inputs)
        return policy, self._value_from(critic_features)

    def policy(self, observation: Tensor, action_mask: Tensor | None = None) -> Distribution:
        return distribution(self.actions, self.actor(self.inputs(observation), action_mask))

    def value(self, observation: Tensor) -> Tensor:
        body = self.actor.body if self.critic_body is None else self.critic_body
        return self._value_from(body(self.inputs(observation)))

    def shortcut(self) -> "ActorCriticShortcut | None":
        """None unless the actor, and the critic if there is one, are small MLPs of their own."""
        actor = None if self.is_shared else PlainMLP.of(self.actor.body, self.actor.head, self)
        if actor is None:
            return None
        if self.critic_body is None or self.value_head is None:
            return ActorCriticShortcut(self, actor, None)
        critic = PlainMLP.of(self.critic_body, self.value_head, self, scalar=True)
        return ActorCriticShortcut(self, actor, critic)

    def _value_from(self, features: Tensor) -> Tensor:
        assert self.value_head is not None
        return in_float32(self.value_head, features).squeeze(-1)


class ActorCriticShortcut:
    """The network's outputs, sooner. Only the methods for updates give gradients."""

    def __init__(
        self, network: ActorCriticNetwork, actor: PlainMLP, critic: PlainMLP | None
    ) -> None:
        self.network, self.actor, self.critic = network, actor, critic
        self.backprops = [mlp.backprop for mlp in (actor, critic) if mlp]
        self.inputs = cast(Callable[[Tensor], Tensor], network.inputs.forward)
        self.from_output = network.actor.from_output

    def policy(self, observation: Tensor, action_mask: Tensor | None) -> Distribution:
        output = self.actor.in_numpy(self.inputs(observation))
        if output is None:
            return self.network.policy(observation, action_mask)
        parameters = self.from_output(torch.from_numpy(output), action_mask)
        return distribution(self.network.actions, parameters)

    def value(self, observation: Tensor) -> np.ndarray | None:
        """None if the network itself must give it."""
        return self.critic.in_numpy(self.inputs(observation)) if self.critic else None

    def for_update(
        self, observation: Tensor, action_mask: Tensor | None
    ) -> tuple[Distribution, Tensor]:
        output = self.actor.for_update(self.inputs(observation))
        if output is None:
            return self.network(observation, action_mask)
        policy = distribution(self.network.actions, self.from_output(output, action_mask))
        return policy, self.value_for_update(observation)

    def value_for_update(self, observation: Tensor) -> Tensor:
        value = self.critic.for_update(self.inputs(observation)) if self.critic else None
        return self.network.value(observation) if value is None else value


@torch.no_grad()
def _initialize_orthogonally(module: nn.Module, gain: float) -> None:
    for layer in module.modules():
        if isinstance(layer, nn.Linear | nn.Conv2d):
            layer.weight.copy_(_orthogonal(layer.weight.shape, gain))
            if layer.bias is not None:
                layer.bias.zero_()


def _orthogonal(shape: torch.Size, gain: float) -> Tensor:
    """On one thread: QR rounds differently on several, and the seed alone should decide."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return nn.init.orthogonal_(torch.empty(shape), gain)
    finally:
        torch.set_num_threads(threads)
