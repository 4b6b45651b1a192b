"""The arguments that a checkpoint holds, and those that it cannot."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from lit_drl.errors import CheckpointError
from lit_drl.settings.plain import DATASETS, is_same, is_stored, usable

ENV_ARGUMENTS = {"env", "env_kwargs", "wrappers"}
EVAL_ENV_ARGUMENTS = {"eval_env", "eval_env_kwargs", "eval_wrappers"}
_ONLY_FOR_A_FIT = {"optimizer", "opponents", "eval_opponents", *DATASETS}


def stored_arguments(plain: Mapping[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """The arguments to build a checkpoint's module with. An error asks for any code they need."""
    plain = {name: value for name, value in plain.items() if name not in overrides}
    arguments = usable(plain)
    missing = plain.keys() - arguments.keys()
    # A module can act without its env, data or optimiser, so these fail only once they are needed.
    if lost := missing & ENV_ARGUMENTS:
        if overrides.keys() & ENV_ARGUMENTS:
            _ask_for(lost)
        arguments["env"] = Missing(lost)
    for name in missing & _ONLY_FOR_A_FIT:
        arguments[name] = Missing({name})
    if lost := missing & EVAL_ENV_ARGUMENTS:
        if overrides.keys() & EVAL_ENV_ARGUMENTS:
            _ask_for(lost)
        arguments["eval_env"] = Missing(lost)
    if lost := missing - ENV_ARGUMENTS - EVAL_ENV_ARGUMENTS - _ONLY_FOR_A_FIT:
        _ask_for(lost)
    return arguments | overrides


def changed_arguments(stored: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, str]:
    """For each argument that differs from the checkpoint's, a phrase that says how."""
    return {
        name: f"{name} (was {was!r}, is {own[name]!r})"
        for name, was in stored.items()
        if name in own and is_stored(was) and not is_same(was, own[name])
    }


@dataclass
class Missing:
    """Stands in for a callable that the checkpoint could not hold."""

    names: set[str]

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        _ask_for(self.names)


def _ask_for(names: set[str]) -> NoReturn:
    example = ", ".join(f"{name}=..." for name in sorted(names))
    what = "data" if names.issubset(DATASETS) else "code"
    raise CheckpointError(
        f"A checkpoint holds no {what}, so give your {' and '.join(sorted(names))} again: "
        f"lit_drl.load(path, {example})."
    )
