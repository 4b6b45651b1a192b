"""A best score holds only for the env and the episodes that gave it."""

import math
from collections.abc import Mapping
from typing import Any

from lightning.pytorch.utilities import rank_zero_warn

from lit_drl.checkpoints.arguments import ENV_ARGUMENTS, EVAL_ENV_ARGUMENTS
from lit_drl.checkpoints.format import KEY, Checkpoint
from lit_drl.settings.plain import is_stored

_SCORING = (
    *sorted(ENV_ARGUMENTS),
    *sorted(EVAL_ENV_ARGUMENTS),
    *("eval_deterministic", "eval_episodes", "eval_max_steps"),
    "eval_opponents",
)


def changed_scoring(earlier: Mapping[str, Any], own: Mapping[str, Any]) -> list[str]:
    """Of two modules' hyperparameters, those that differ and change what a score means."""
    if not earlier:
        return []
    changed = [name for name in _SCORING if _value(earlier, name) != _value(own, name)]
    if not (is_stored(earlier.get("env")) and is_stored(own.get("env"))):
        changed = [name for name in changed if name != "env"]  # code cannot be compared
    if own.get("eval_episodes") == 0 or earlier.get("eval_episodes") == 0:
        changed = [name for name in changed if name != "eval_episodes"]  # one has no validation
    return changed


def forget_if_changed(checkpoint: Checkpoint, own: Mapping[str, Any]) -> None:
    """Take the best scores out of a checkpoint that is being resumed with such arguments."""
    if not (changed := changed_scoring(checkpoint.get("hyper_parameters", {}), own)):
        return
    monitors = ["val/"]
    if ENV_ARGUMENTS.intersection(changed):
        monitors.append("train/")
        checkpoint[KEY]["metrics"] |= {"best_score": -math.inf, "best_episode": 0}
        checkpoint[KEY]["metrics"]["recent_scores"] = []
    # ModelCheckpoint and EarlyStopping name their monitor in their state's key.
    checkpoint["callbacks"] = {
        key: state
        for key, state in checkpoint.get("callbacks", {}).items()
        if not any(f"'monitor': '{prefix}" in str(key) for prefix in monitors)
    }
    rank_zero_warn(
        f"This resume changes {', '.join(changed)}, so the best score starts anew. For a new "
        "run, with a new schedule and an empty replay buffer, use init_from instead."
    )


def _value(arguments: Mapping[str, Any], name: str) -> Any:
    """Older checkpoints lack some of the arguments."""
    value = arguments.get(name, True if name == "eval_deterministic" else None)
    value = list(value) if isinstance(value, tuple) else value
    return (value or None) if name in ("env_kwargs", "wrappers") else value
