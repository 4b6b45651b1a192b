"""Periodic resets of a Q-network, which let it learn anew from its replay buffer.

Nikishin et al., "The primacy bias in deep reinforcement learning" (2022), with the shrink and
perturb of Schwarzer et al., "Bigger, better, faster" (2023).
"""

from collections.abc import Iterable

import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import nn
from torch.optim import Optimizer

from lit_drl.errors import ConfigError
from lit_drl.settings.declare import Auto, Setting, group, setting
from lit_drl.settings.defaults import has_own_encoder
from lit_drl.settings.resolve import Settings

_ENCODER = "body.0."


@group
class ResetSettings:
    reset_interval: Setting[int | None] = setting(
        "Timesteps between resets of the network. None: no resets.",
        default=None,
    )
    reset_shrink: Auto[float] = setting(
        "The fraction of the encoder's weights that a reset keeps.",
        default=0.5,
        high=1,
        only_with=(
            "a reset_interval and a built-in encoder",
            lambda settings: settings.reset_interval and not has_own_encoder(settings),
        ),
    )


def check_reset_settings(settings: Settings) -> None:
    per_iteration = settings.num_agents * settings.rollout_length
    if settings.reset_interval and settings.reset_interval <= per_iteration:
        raise ConfigError(
            f"reset_interval ({settings.reset_interval:,}) counts timesteps, and must be more than "
            f"those of one iteration ({per_iteration:,})."
        )


def latest_reset(settings: Settings, timesteps: int) -> int:
    """Its timestep, or 0. The last one leaves a whole interval of the budget to recover in."""
    if not (interval := getattr(settings, "reset_interval", None)):
        return 0
    return max(0, min(timesteps // interval, settings.total_timesteps // interval - 1)) * interval


@torch.no_grad()
def reset(
    network: nn.Module, fresh: nn.Module, encoder_kept: float, optimizers: Iterable[Optimizer]
) -> None:
    """Take the weights of `fresh`, but keep a fraction of the encoder's. Frozen layers stay."""
    new_weights = dict(fresh.named_parameters())
    for name, weight in network.named_parameters():
        kept = encoder_kept if name.startswith(_ENCODER) else 0.0
        if not weight.requires_grad or kept == 1:
            continue
        if name not in new_weights or new_weights[name].shape != weight.shape:
            rank_zero_warn(f"Resets leave {name} as it is, since you added or replaced it.")
            continue
        weight.lerp_(new_weights[name].to(weight), 1 - kept)
        if not kept:
            for optimizer in optimizers:
                optimizer.state.pop(weight, None)
