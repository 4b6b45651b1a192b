"""Warnings about a fit that would run, but slowly, or learn next to nothing."""

import warnings
from typing import Any, Protocol

import torch
from lightning.pytorch.utilities import rank_zero_warn

from lit_drl.envs.simulator import Simulator
from lit_drl.functional.schedules import Schedule
from lit_drl.ranks import Ranks

LOW_RATE = 0.2  # of the schedule's start
FEW_ITERATIONS = 20
MANY_ENVS = 64


class Budgeted(Protocol):
    timesteps: int
    experience: Any

    @property
    def lr(self) -> Schedule: ...

    @property
    def total_timesteps(self) -> int: ...

    @property
    def num_envs(self) -> int: ...


def warn_of_another_device(simulator: Simulator, device: torch.device) -> None:
    if simulator.device.type != "cpu" and simulator.device != device:
        warnings.warn(  # on every rank, since the first is the one whose devices agree
            f"{simulator.source.name} is on {simulator.device}, but the module is on {device}, so "
            "every step is copied between them. Under DDP, make each rank's simulator on the "
            "device that the environment variable LOCAL_RANK numbers.",
            stacklevel=2,
        )


def warn_of_slow_learning(module: Budgeted, last_budget: int | None) -> None:
    total, num_envs = module.total_timesteps, module.num_envs
    lr, timesteps, step = module.lr, module.timesteps, module.experience.unit[:-1]
    if total == last_budget or timesteps >= total:  # it only finishes what a fit began
        return
    if lr(timesteps) < LOW_RATE * lr.start:
        rank_zero_warn(
            f"This fit starts at {step} {timesteps:,} of {total:,}, where the lr schedule has "
            f"fallen from {lr.start:.3g} to {lr(timesteps):.3g}. To fine-tune on a new schedule, "
            "make a new module with init_from. Or set lr to a number."
        )
    iterations = total / module.experience.per_iteration(Ranks())
    if num_envs >= MANY_ENVS and iterations < FEW_ITERATIONS:
        rank_zero_warn(
            f"With {num_envs:,} envs, total_timesteps={total:,} is only {total // num_envs:,} "
            f"steps of each env, and the policy is updated after only {iterations:.0f} rollouts. "
            "Raise total_timesteps, or use fewer envs."
        )
