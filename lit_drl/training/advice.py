"""Warnings about a fit that would run, and learn next to nothing."""

from lightning.pytorch.utilities import rank_zero_warn

from lit_drl.functional.schedules import Schedule
from lit_drl.settings.resolve import Settings

LOW_RATE = 0.2  # of the schedule's start
FEW_ITERATIONS = 20
MANY_ENVS = 64


def warn_of_slow_learning(
    settings: Settings, lr: Schedule, timesteps: int, last_budget: int | None
) -> None:
    total, num_envs = settings.total_timesteps, settings.num_envs
    if total == last_budget or timesteps >= total:  # it only finishes what a fit began
        return
    if lr(timesteps) < LOW_RATE * lr.start:
        rank_zero_warn(
            f"This fit starts at timestep {timesteps:,} of {total:,}, where the lr schedule has "
            f"fallen from {lr.start:.3g} to {lr(timesteps):.3g}. To fine-tune on a new schedule, "
            "make a new module with init_from. Or set lr to a number."
        )
    iterations = total / (settings.num_agents * getattr(settings, "rollout_length", 1))
    if num_envs >= MANY_ENVS and iterations < FEW_ITERATIONS:
        rank_zero_warn(
            f"With {num_envs:,} envs, total_timesteps={total:,} is only {total // num_envs:,} "
            f"steps of each env, and the policy is updated after only {iterations:.0f} rollouts. "
            "Raise total_timesteps, or use fewer envs."
        )
