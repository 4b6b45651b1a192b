"""The arguments that give a network a recurrent layer."""

from collections.abc import Sequence
from typing import Any, Literal

from lit_drl import checks
from lit_drl.errors import ConfigError
from lit_drl.networks.memory import MemoryDesign
from lit_drl.settings.declare import Auto, Setting, When, group, setting
from lit_drl.settings.defaults import is_legacy
from lit_drl.settings.resolve import Settings


def _inputs(name: str, value: Any) -> list[str]:
    if not isinstance(value, list | tuple):
        raise ConfigError(f"{name} must be a list, as in ['action'], not {value!r}.")
    return [checks.choice(f"Each of {name}", each, ("action", "reward")) for each in value]


def _longest_sequences(settings: Settings) -> dict[str, int]:
    names = ("rollout_length", "batch_size")
    return {name: getattr(settings, name) for name in names if name in settings.arguments.declared}


@group
class MemorySettings:
    memory: Setting[Literal["gru", "lstm"] | None] = setting(
        "A recurrent layer, for partially observable envs.", default=None, when=When.NEVER
    )
    memory_size: Auto[int] = setting(
        "The recurrent layer's units.",
        default=64,
        only_with="memory",
        is_stored=True,
        when=When.NEVER,
    )
    memory_inputs: Auto[Sequence[Literal["action", "reward"]]] = setting(
        'The recurrent layer also gets the previous "action", "reward", or both.',
        default=[],
        check=_inputs,
        only_with="memory",
        when=When.NEVER,
    )
    sequence_length: Auto[int] = setting(
        "The most steps of backpropagation through time.",
        default=32,
        shrinks_to=lambda settings: min(_longest_sequences(settings).values()),
        only_with="memory",
        is_stored=True,
    )


def memory_design(settings: Settings) -> MemoryDesign | None:
    if not getattr(settings, "memory", None):
        return None
    takes_action, takes_reward = (name in settings.memory_inputs for name in ("action", "reward"))
    scales_reward = takes_reward and settings.normalize_rewards and not is_legacy(settings)
    return MemoryDesign(
        settings.memory, settings.memory_size, takes_action, takes_reward, scales_reward
    )


def check_memory_settings(settings: Settings) -> None:
    for name, limit in _longest_sequences(settings).items():
        checks.at_most("sequence_length", settings.sequence_length, name, limit)
