"""The network of the DQN family."""

from typing import Literal

from torch import Tensor, nn

from lit_drl.networks.encoders import Architecture, MakeLinear
from lit_drl.networks.modes import in_float32
from lit_drl.networks.noisy import perturbed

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

    def extra_repr(self) -> str:
        return f"atoms={self.atoms}, dueling={self.dueling}"

    def forward(self, features: Tensor) -> Tensor:
        output = self.by_atom(self.actions(features))
        if self.value is None:
            return output
        centre = output.mean(1, True) if self.dueling == "mean" else output.amax(1, True)
        return output + (self.by_atom(self.value(features)) - centre)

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
        if architecture.layer_norm:
            # The features have unit variance, so initial Q-values would dwarf the first rewards.
            for name, parameter in self.head.named_parameters():
                if not name.endswith("sigma"):
                    parameter.detach().mul_(0.01)

    def forward(
        self, observation: Tensor, noise: Tensor | None = None, shift: Tensor | None = None
    ) -> Tensor:
        """`noise` holds `noise_size` standard normal draws. Without it, layers use their means."""
        if noise is None:
            return in_float32(self.head, self.body(self.inputs(observation, shift)))
        with perturbed(self, noise):
            return self.forward(observation, shift=shift)
