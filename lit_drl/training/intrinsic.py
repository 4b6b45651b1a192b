"""Adding a subclass's intrinsic reward to the steps that a rollout has collected."""

from collections.abc import Callable

import torch
from torch import Tensor

from lit_drl.errors import ConfigError
from lit_drl.settings.resolve import Settings

ENV_REWARD = "env_reward"  # the key that keeps the env's own
_SHOWN = ("observation", "action", "reward", "next_observation")


def add_rewards(
    steps: list[dict[str, Tensor]],
    intrinsic_reward: Callable[[dict[str, Tensor]], Tensor | None],
    settings: Settings,
    device: torch.device,
) -> None:
    if getattr(settings, "hindsight", False):
        raise ConfigError(
            "intrinsic_reward cannot be used with hindsight, which replaces most rewards by "
            "those of compute_reward."
        )
    transitions = {key: torch.cat([step[key] for step in steps]).to(device) for key in _SHOWN}
    with torch.no_grad():
        bonus = intrinsic_reward(transitions)
    if bonus is None:
        return
    if not isinstance(bonus, Tensor) or bonus.shape != transitions["reward"].shape:
        found = list(bonus.shape) if isinstance(bonus, Tensor) else type(bonus).__name__
        raise ConfigError(
            f"intrinsic_reward must give a tensor of shape {list(transitions['reward'].shape)}, "
            f"one number for each transition, not {found}."
        )
    for step, own in zip(steps, bonus.to(steps[0]["reward"]).chunk(len(steps)), strict=True):
        step[ENV_REWARD], step["reward"] = step["reward"], step["reward"] + own
