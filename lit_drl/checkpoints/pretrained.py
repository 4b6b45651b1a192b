"""An agent that a new run starts from, whatever it was read from."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from torch import Tensor, nn

from lit_drl.checkpoints.format import COUNTS, KEY, Checkpoint, edition_of_defaults
from lit_drl.errors import CheckpointError
from lit_drl.settings.resolve import Settings
from lit_drl.spaces.description import Spaces


@dataclass
class Pretrained(ABC):
    """What `init_from` gives.

    Attributes:
        name: For messages.
        algorithm: The name of its class.
        arguments: As plain values. None stands for an argument's default.
        edition: Of the defaults, which decides how its networks and normalisers are built.
    """

    name: str
    algorithm: str
    arguments: dict[str, Any]
    edition: int

    @abstractmethod
    def spaces_for(self, own: Spaces, env: str) -> Spaces:
        """The env's spaces, with bytes scaled as these weights expect. Refuses other spaces."""

    @abstractmethod
    def weights_for(self, module: nn.Module) -> dict[str, Tensor]:
        """Entries for the module's state dict."""

    def cautious_arguments(self, settings: Settings) -> dict[str, Any]:
        """For those that are left open, where the defaults would undo what it has learnt."""
        return {}

    def refuse(self, reason: str) -> NoReturn:
        raise CheckpointError(f"init_from cannot use {self.name}: {reason}")


@dataclass
class FromCheckpoint(Pretrained):
    spaces: Spaces
    weights: dict[str, Tensor]
    encoder: nn.Module | None = None  # a user's own, which only a live module has

    @classmethod
    def of(cls, name: str, checkpoint: Checkpoint) -> "FromCheckpoint":
        header = checkpoint[KEY]
        return cls(
            name,
            header["algorithm"],
            header["assigned"] | dict(checkpoint.get("hyper_parameters", {})),
            edition_of_defaults(checkpoint),
            Spaces.from_plain(header["spaces"]),
            {key: value for key, value in checkpoint["state_dict"].items() if key != COUNTS},
        )

    def spaces_for(self, own: Spaces, env: str) -> Spaces:
        theirs = self.spaces.resized_like(own)
        if (theirs.observation, theirs.action) != (own.observation, own.action):
            hint = " Train it with that env, or its spaces." * ("dataset" in self.arguments)
            self.refuse(f"it has {theirs}, but {env} has {own}, or other bounds or keys.{hint}")
        return with_scaling(own, [part.is_scaled for part in theirs.observation.parts])

    def weights_for(self, module: nn.Module) -> dict[str, Tensor]:
        return self.weights


def with_scaling(spaces: Spaces, is_scaled: list[bool]) -> Spaces:
    """With just these parts of the observation divided by 255."""
    pairs = zip(spaces.observation.parts, is_scaled, strict=True)
    parts = tuple(replace(part, holds_codes=part.is_bytes and not flag) for part, flag in pairs)
    return replace(spaces, observation=replace(spaces.observation, parts=parts))
