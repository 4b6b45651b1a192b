"""The arguments of every module that learns from a replay buffer."""

import math
from collections.abc import Callable
from typing import Any, Literal

from lit_drl import checks
from lit_drl.errors import ConfigError
from lit_drl.functional.schedules import (
    FunctionSchedule,
    Schedule,
    Scheduled,
    parse_schedule,
    peak_of,
)
from lit_drl.settings.declare import (
    Auto,
    AutoSchedule,
    Converted,
    Derived,
    Setting,
    When,
    group,
    setting,
    switching,
)
from lit_drl.settings.defaults import by_network, unless
from lit_drl.settings.resolve import Settings
from lit_drl.spaces.goals import GoalLayout
from lit_drl.training.dataset_source import Dataset

HAS_TARGET = (
    "a target_update_interval",
    lambda settings: settings.target_update_interval is not None,
)


def _rows(settings: Settings) -> int:
    return settings.buffer_size // settings.num_agents


def pace(num_envs: int, steps: Callable[[Settings], int], text: str) -> dict[str, Derived]:
    """Defaults that make as many updates a timestep with more envs as with the usual `num_envs`."""

    def rollout_length(settings: Settings) -> int:
        return math.ceil(steps(settings) * min(1, num_envs / settings.num_agents))

    def updates(settings: Settings) -> int:
        timesteps = settings.num_agents * min(settings.rollout_length, steps(settings))
        return max(8, round(8 * timesteps / (num_envs * steps(settings))))

    return {
        "rollout_length": Derived(f"{text}; fewer with more envs", rollout_length),
        "updates_per_rollout": Derived("8, or more in proportion to the envs", updates),
    }


def n_steps(small: int, large: int) -> Derived:
    """With hindsight, later steps were aimed at another goal, so their rewards would mislead."""
    steps = small if small == large else by_network(small, large)
    return unless("with hindsight", lambda settings: settings.hindsight, 1, steps)


def _interval(name: str, value: Any) -> int:
    return checks.count(f"{name} (None for no target network)", value)


def _gamma(name: str, value: Any) -> float | Schedule:
    return _schedule(name, value, high=1) or checks.number(name, value, 0, 1)


def _n_step(name: str, value: Any) -> int | Schedule:
    if not (schedule := _schedule(name, value, high=math.inf)):
        return checks.count(name, value)
    checks.number(f"{name}.start", schedule.start, 1)
    checks.number(f"{name}.end", schedule.end, 1)
    return schedule


def _schedule(name: str, value: Any, high: float) -> Schedule | None:
    if isinstance(value, FunctionSchedule):  # the replay buffer must know its range
        raise ConfigError(f"{name} takes a number, or a schedule with a start and an end.")
    return parse_schedule(name, value, high) if isinstance(value, dict | Schedule) else None


def longest_n_step(settings: Settings) -> int:
    return round(peak_of(settings.n_step))


@group
class ReplaySettings:
    # A number stays a number, as a subclass's own code expects.
    gamma: Converted[Scheduled, Any] = setting(
        "The discount factor γ, or a schedule.", default=0.99, check=_gamma
    )
    rollout_length: Auto[int] = setting(
        "Steps of each env in an iteration.", default=8, shrinks_to=_rows, when=When.BETWEEN_FITS
    )
    updates_per_rollout: Auto[int] = setting("Gradient steps in an iteration.", default=8)
    batch_size: Auto[int] = setting(
        "Transitions in an update, on each rank.",
        default=128,
        shrinks_to=lambda settings: settings.buffer_size,
    )
    buffer_size: Setting[int] = setting(
        "The most transitions in the replay buffer, on each rank.",
        default=100_000,
        when=When.BEFORE_TRAINING,
    )
    learning_starts: Auto[int] = setting(
        "Timesteps of random play before the first update.",
        default=Derived(
            "1000, or less for a small budget or buffer",
            lambda settings: min(1000, settings.total_timesteps // 10, settings.buffer_size),
        ),
        low=0,
    )
    target_update_interval: Converted[int | Literal["auto"] | None, int | None] = setting(
        "Updates between those of the target networks. None: no target networks.",
        default=1,
        auto="auto",
        check=_interval,
        when=switching(lambda interval: interval is None, When.NEVER),
    )
    target_tau: Auto[float] = setting(
        "The Polyak coefficient τ of the soft target update. 1 is a hard copy.",
        default=1.0,
        check=lambda name, value: checks.positive(name, value, 1),
        only_with=HAS_TARGET,
        usually_applies=True,
    )
    prioritized: Setting[bool] = setting(
        "Prioritized experience replay: sample in proportion to priority ** priority_alpha.",
        default=False,
        when=When.BEFORE_TRAINING,
    )
    priority_alpha: Auto[float] = setting(
        "The exponent α of the priorities. 0 is uniform sampling.",
        default=0.6,
        only_with="prioritized",
        when=When.BEFORE_TRAINING,
    )
    priority_beta: AutoSchedule = setting(
        "The exponent β of the importance-sampling weights, or a schedule.",
        default={"start": 0.4, "end": 1.0},
        high=1,
        only_with="prioritized",
    )
    clip_priorities: Setting[bool] = setting(
        "Cap priorities at 1.", default=False, only_with="prioritized"
    )
    n_step: Converted[int | dict[str, float | str] | None, int | Schedule] = setting(
        "Rewards summed before bootstrapping, or a schedule.",
        default=1,
        check=_n_step,
        shrinks_to=_rows,
        when=When.BEFORE_TRAINING,
    )
    hindsight: Setting[bool] = setting(
        "Hindsight experience replay (HER), for goal envs: replay most transitions with a goal "
        "that their episode reached later.",
        default=False,
        when=When.BEFORE_TRAINING,
    )
    demonstrations: Setting[Dataset | None] = setting(
        "A dataset with rewards, kept beside the replay buffer: an OfflineDataset, its folder or a "
        "Minari id.",
        default=None,
        when=When.BEFORE_TRAINING,
    )
    demonstration_fraction: Auto[float] = setting(
        "The fraction of each minibatch that comes from the demonstrations.",
        default=0.5,
        high=1,
        only_with=("demonstrations", lambda settings: settings.demonstrations is not None),
    )
    save_replay: Setting[bool] = setting(
        "Keep the replay buffer in checkpoints. Without it, a resume refills the buffer first.",
        default=True,
    )


def check_replay_settings(settings: Settings) -> None:
    if settings.hindsight and settings.spaces.is_batched:
        raise ConfigError(
            f"hindsight needs a Gymnasium env, but {settings.source.name} is a batched simulator."
        )
    if settings.hindsight:
        GoalLayout(settings.spaces.observation, settings.source.name)
    needs = {
        "learning_starts": settings.learning_starts,
        "batch_size": settings.batch_size,
        "num_envs × rollout_length": settings.num_agents * settings.rollout_length,
        "num_envs × n_step": settings.num_agents * longest_n_step(settings),
    }
    for name, needed in needs.items():
        checks.at_most(name, needed, "buffer_size", settings.buffer_size)
