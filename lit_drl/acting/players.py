"""A module or a plain function, as the player of some of a game's agents."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import PurePath
from typing import Any

import numpy as np
import torch

from lit_drl.acting.agent import Agent
from lit_drl.acting.recurrent_state import with_reward
from lit_drl.checkpoints.arguments import Missing
from lit_drl.checkpoints.files import as_path
from lit_drl.envs.agents.game import Player, RandomPlayer, Seat
from lit_drl.envs.history import are_allowed
from lit_drl.envs.registry import import_user_function
from lit_drl.envs.roles import RANDOM
from lit_drl.errors import ConfigError, did_you_mean
from lit_drl.spaces.description import Spaces
from lit_drl.spaces.parts import brief

Load = Callable[[Any], Agent]
"""From a checkpoint's path to its module."""


class ModulePlayer:
    """Each seat has its own memory."""

    def __init__(self, model: Agent, is_greedy: bool) -> None:
        self.model, self.is_greedy = model, is_greedy

    def choose(self, seats: Sequence[Seat], rng: np.random.Generator) -> list[Any]:
        model, spaces = self.model, self.model.spaces
        for seat in seats:
            if not seat.has_acted:
                require_spaces(spaces, seat)
        seen = [spaces.with_id(seat.turn.observation, seat.name) for seat in seats]
        arrays = [
            part.encode([*map(part.pick, seen)], batched=True)
            for part in spaces.of_actor.observation.parts
        ]
        observation = torch.from_numpy(spaces.join_actor_parts(arrays)).to(model.device)
        masks, mask = [seat.mask() for seat in seats], None
        if any(each is not None for each in masks):
            anything = np.ones(sum(spaces.action.sizes), dtype=bool)
            allowed = np.array([anything if each is None else each for each in masks])
            mask = torch.from_numpy(allowed).to(model.device)
        explores = None if self.is_greedy else rng
        with model.evaluating():
            if model.memory_width:
                memory = self._memory(seats)
                action, memory = model.choose_from_memory(observation, mask, explores, memory)
                for seat, own in zip(seats, memory.cpu(), strict=True):
                    seat.memory = own.clone()
            else:
                action = model.choose_action(observation, mask, explores)
        return spaces.action.decode(action.numpy(force=True)).tolist()

    def _memory(self, seats: Sequence[Seat]) -> torch.Tensor:
        blank = torch.zeros(self.model.memory_width)
        memory = torch.stack([blank if seat.memory is None else seat.memory for seat in seats])
        if self.model.takes_reward:
            rewards = [seat.turn.reward * seat.has_acted for seat in seats]
            memory = with_reward(memory, torch.tensor(rewards))
        return memory.to(self.model.device)


class FunctionPlayer:
    """The function gets the observation, and `action_mask`, `agent` and `rng` if it names them."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self._wanted = function, set[str]()
        with suppress(TypeError, ValueError):
            self._wanted = set(list(inspect.signature(function).parameters)[1:])

    def choose(self, seats: Sequence[Seat], rng: np.random.Generator) -> list[Any]:
        return [self._choose(seat, rng) for seat in seats]

    def _choose(self, seat: Seat, rng: np.random.Generator) -> Any:
        layout, mask = seat.spaces.action, seat.mask()
        offered = {"action_mask": mask, "agent": seat.name, "rng": rng}
        extras = {name: value for name, value in offered.items() if name in self._wanted}
        chosen = self.function(seat.turn.observation, **extras)
        try:
            action = layout.decode(layout.checked(chosen)[None])
        except ConfigError as error:
            raise ConfigError(
                f"{error} That was {name_of(self.function)}, as {seat.name}."
            ) from None
        if mask is not None and not are_allowed(layout, action, mask[None]):
            shown = brief(chosen) if layout.is_nested else action[0].tolist()
            raise ConfigError(
                f"{name_of(self.function)} chose {shown} for {seat.name}, which the "
                "action mask forbids. A function gets the mask if it has an action_mask argument."
            )
        return action[0].tolist()


def require_spaces(spaces: Spaces, seat: Seat) -> None:
    own = Spaces(spaces.own_layout, spaces.action)
    theirs = Spaces(seat.spaces.observation, seat.spaces.action).resized_like(own)
    if own != theirs:
        raise ConfigError(
            f"A model with {own} cannot play {seat.name}, which has {theirs}, or other bounds. "
            "Give that agent another player."
        )


def player_for(given: Any, load: Load | None, is_greedy: bool | None = False) -> Player:
    """From "random", a module, a checkpoint, a function, or "module:function".

    With `is_greedy=None`, a module acts as it does in validation.
    """
    if isinstance(given, Missing):
        given()
    if isinstance(given, str) and given == RANDOM:
        return RandomPlayer()
    if isinstance(given, str | PathLike):
        given = _named(given, load)
    if isinstance(given, Agent):
        return ModulePlayer(given, given.eval_deterministic if is_greedy is None else is_greedy)
    if not callable(given) or isinstance(given, type | torch.nn.Module):
        raise ConfigError(
            'A player is "random", a lit_drl module, a checkpoint, or a function from an '
            f"observation to an action, and not {type(given).__name__}."
        )
    return FunctionPlayer(given)


def name_of(given: Any) -> str:
    """A short name, for metrics and tables."""
    if not isinstance(given, str | PathLike):
        return getattr(given, "__name__", type(given).__name__).strip("<>")
    path = PurePath(str(given).rpartition(":")[2])
    return path.parent.name or path.stem if path.stem in ("best", "last") else path.stem


def _named(name: str | PathLike[str], load: Load | None) -> Any:
    module_name, _, function = str(name).rpartition(":")
    if function.isidentifier() and all(map(str.isidentifier, module_name.split("."))):
        return import_user_function(str(name))
    if not as_path(name).exists():
        raise ConfigError(
            f'The player {str(name)!r} is not "random", nor "module:function", and there is no '
            f"such checkpoint.{did_you_mean(str(name), (RANDOM, 'self'))}"
        )
    if load is None:
        raise ConfigError(f"Here, give the checkpoint {name} as lit_drl.load(path).")
    return load(name)
