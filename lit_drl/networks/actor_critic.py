"""The network of the policy-gradient family."""

import math
from typing import Literal

import torch
from torch import Tensor, nn

from lit_drl.networks.distributions import Distribution, distribution, parameters_from
from lit_drl.networks.encoders import Architecture
from lit_drl.networks.inputs import EncoderInput, Inputs
from lit_drl.networks.modes import in_float32
from lit_drl.spaces.actions import ActionLayout

Critic = Literal["shared", "separate"]


class Actor(nn.Module):
    """Gives the parameters of the action distribution."""

    is_squashed: Tensor | None  # for each dimension of a Box

    def __init__(self, body: nn.Sequential, width: int, actions: ActionLayout) -> None:
        super().__init__()
        self.body, self.width, self.actions = body, width, actions
        self.head = nn.Linear(self.width, actions.width)
        self.log_std = nn.Parameter(torch.zeros(actions.box_dims)) if actions.box_dims else None
        self.register_buffer("is_squashed", None, persistent=False)

    def forward(self, inputs: EncoderInput, action_mask: Tensor | None = None) -> Tensor:
        return self.from_features(self.body(inputs), action_mask)

    def from_features(self, features: Tensor, action_mask: Tensor | None) -> Tensor:
        output = in_float32(self.head, features)
        return parameters_from(self.actions, output, action_mask, self._gaussian)

    def _gaussian(self, mean: Tensor) -> Tensor:
        assert self.log_std is not None
        if self.is_squashed is not None:
            mean = torch.where(self.is_squashed, mean.tanh(), mean)
        return torch.cat([mean, self.log_std.expand_as(mean)], -1)

    def extra_repr(self) -> str:
        return "" if self.is_squashed is None else "squash_mean=True"


class ActorCriticNetwork(nn.Module):
    def __init__(
        self,
        architecture: Architecture,
        actions: ActionLayout,
        critic: Critic | None,
        *,
        orthogonal: bool,
    ) -> None:
        super().__init__()
        self.actions, self.is_shared = actions, critic == "shared"
        self.inputs = architecture.inputs()
        self.actor = Actor(*self.new_body(architecture, copy_encoder=False), actions)
        self.critic_body: nn.Sequential | None = None
        self.critic_inputs: Inputs | None = None  # if they are not the actor's
        width = self.actor.width
        if critic == "separate":
            self.critic_body, width = self.new_body(architecture.of_critic, copy_encoder=True)
            if architecture.critic_reads != architecture.reads:
                self.critic_inputs = architecture.of_critic.inputs()
        self.value_head = nn.Linear(width, 1) if critic else None
        if orthogonal:
            # A user's encoder may be pretrained, so it keeps its weights.
            first = 1 if isinstance(architecture.encoder, nn.Module) else 0
            for body in filter(None, [self.actor.body, self.critic_body]):
                _initialize_orthogonally(body[first:], math.sqrt(2))
            _initialize_orthogonally(self.actor.head, 0.01)
            if self.value_head is not None:
                _initialize_orthogonally(self.value_head, 1.0)

    def new_body(self, architecture: Architecture, copy_encoder: bool) -> tuple[nn.Sequential, int]:
        return architecture.body(copy_encoder=copy_encoder)

    def forward(
        self, observation: Tensor, action_mask: Tensor | None = None
    ) -> tuple[Distribution, Tensor]:
        """The policy, and the values of shape [batch]."""
        inputs = self.inputs(observation)
        features = self.actor.body(inputs)
        policy = distribution(self.actions, self.actor.from_features(features, action_mask))
        if self.critic_inputs is not None:
            inputs = self.critic_inputs(observation)
        critic_features = features if self.critic_body is None else self.critic_body(inputs)
        return policy, self._value_from(critic_features)

    def of_batch(self, batch: dict[str, Tensor]) -> tuple[Distribution, Tensor]:
        """`forward` for a minibatch, which also has whatever else this network reads."""
        return self(batch["observation"], batch.get("action_mask"))

    def policy_of(self, batch: dict[str, Tensor]) -> Distribution:
        return self.policy(batch["observation"], batch.get("action_mask"))

    def value_of(self, batch: dict[str, Tensor]) -> Tensor:
        return self.value(batch["observation"])

    def policy(self, observation: Tensor, action_mask: Tensor | None = None) -> Distribution:
        return distribution(self.actions, self.actor(self.inputs(observation), action_mask))

    def value(self, observation: Tensor) -> Tensor:
        body = self.actor.body if self.critic_body is None else self.critic_body
        inputs = self.inputs if self.critic_inputs is None else self.critic_inputs
        return self._value_from(body(inputs(observation)))

    def _value_from(self, features: Tensor) -> Tensor:
        assert self.value_head is not None
        return in_float32(self.value_head, features).squeeze(-1)


@torch.no_grad()
def _initialize_orthogonally(module: nn.Module, gain: float) -> None:
    for layer in module.modules():
        if isinstance(layer, nn.Linear | nn.Conv2d):
            layer.weight.copy_(_orthogonal(layer.weight.shape, gain))
            if layer.bias is not None:
                layer.bias.zero_()


def _orthogonal(shape: torch.Size, gain: float) -> Tensor:
    """On one thread: QR rounds differently on several, and a seed must give the same weights."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return nn.init.orthogonal_(torch.empty(shape), gain)
    finally:
        torch.set_num_threads(threads)
