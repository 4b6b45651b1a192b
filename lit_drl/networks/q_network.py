"""The network of the DQN family."""

from typing import Literal, cast

import numpy as np
import torch
from torch import Tensor, nn

from lit_drl.networks.encoders import Architecture, MakeLinear
from lit_drl.networks.modes import in_float32, run
from lit_drl.networks.noisy import NoisyLinear
from lit_drl.networks.plain_mlp import PlainMLP

Dueling = Literal["mean", "max"]


class QHead(nn.Module):
    """Gives [batch, actions], or [batch, actions, atoms] for a return distribution."""

    def __init__(
        self,
        width: int,
        actions: int,
        atoms: int | None,
        dueling: Dueling | None,
        linear: MakeLinear,
    ) -> None:
        super().__init__()
        self.atoms, self.dueling = atoms, dueling
        self.actions = linear(width, actions * (atoms or 1))
        self.value = linear(width, atoms or 1) if dueling else None

    def forward(self, features: Tensor) -> Tensor:
        output = self.by_atom(run(self.actions, features))
        if self.value is None:
            return output
        centre = output.mean(1, True) if self.dueling == "mean" else output.amax(1, True)
        return output + (self.by_atom(run(self.value, features)) - centre)

    def by_atom(self, output: Tensor) -> Tensor:
        return output if self.atoms is None else output.unflatten(1, (-1, self.atoms))


class QNetwork(nn.Module):
    def __init__(
        self,
        architecture: Architecture,
        actions: int,
        atoms: int | None,
        dueling: Dueling | None,
        linear: MakeLinear,
        *,
        copy_encoder: bool = False,
    ) -> None:
        super().__init__()
        self.inputs = architecture.inputs()
        self.body, width = architecture.body(linear, copy_encoder=copy_encoder)
        self.head = QHead(width, actions, atoms, dueling, linear)
        self.noisy_layers = [layer for layer in self.modules() if isinstance(layer, NoisyLinear)]
        if architecture.encoder == "fast":
            # Its features have unit variance: a default head would drown the first rewards.
            for name, parameter in self.head.named_parameters():
                if not name.endswith("sigma"):
                    parameter.detach().mul_(0.01)

    def forward(self, observation: Tensor, noise: np.random.Generator | None = None) -> Tensor:
        """Each call draws fresh noise from `noise`. Without it, noisy layers use their means."""
        for layer in self.noisy_layers:
            layer.resample(noise)
        return in_float32(self.head, self.body(self.inputs(observation)))

    def shortcut(self) -> "QNetworkShortcut | None":
        """None unless it is a small MLP, neither dueling nor noisy."""
        layers = None if self.head.dueling else PlainMLP.of(self.body, self.head.actions, self)
        return None if layers is None else QNetworkShortcut(self, layers)

    @torch.no_grad()
    def noise_magnitude(self) -> Tensor:
        """The mean |σ| over all noisy weights."""
        sigmas = [layer.weight_sigma for layer in self.noisy_layers]
        total = torch.stack([sigma.abs().sum() for sigma in sigmas]).sum()
        return total / sum(sigma.numel() for sigma in sigmas)

    @torch.no_grad()
    def follow(self, leader: "QNetwork", tau: float) -> None:
        """Move a fraction `tau` of the way to the leader's weights."""
        for mine, theirs in zip(self.parameters(), leader.parameters(), strict=True):
            mine.copy_(theirs) if tau == 1 else mine.lerp_(theirs, tau)
        for buffer, leading_buffer in zip(self.buffers(), leader.buffers(), strict=True):
            buffer.copy_(leading_buffer)


class QNetworkShortcut:
    """The network's output, sooner. Only `for_update` gives gradients."""

    def __init__(self, network: QNetwork, layers: PlainMLP) -> None:
        self.network, self.layers, self.backprops = network, layers, [layers.backprop]
        self.inputs, self.by_atom = network.inputs.forward, network.head.by_atom

    def __call__(self, observation: Tensor, noise: np.random.Generator | None = None) -> Tensor:
        output = self.layers.in_numpy(cast(Tensor, self.inputs(observation)))
        if output is None:
            return self.network(observation, noise)
        return self.by_atom(torch.from_numpy(output))

    def for_update(self, observation: Tensor) -> Tensor:
        output = self.layers.for_update(cast(Tensor, self.inputs(observation)))
        return self.network(observation) if output is None else self.by_atom(output)
