"""Turns a module's arguments into the sources of its training envs and its evaluation envs."""

from dataclasses import replace
from typing import Any

from lightning.pytorch.utilities import rank_zero_warn

from lit_drl.envs.checks.faults import spaces_mismatch
from lit_drl.envs.factory import describe
from lit_drl.envs.source import Env, EnvSource
from lit_drl.errors import ConfigError
from lit_drl.spaces.description import Spaces


def for_training(source: EnvSource, num_envs: int) -> tuple[EnvSource, int]:
    """An instance is used itself if one env is wanted, or if copying it is not safe."""
    if not source.is_instance or source.vector_size or source.tensor_env():
        return source, num_envs
    if num_envs == 1 and not source.subprocesses:  # not even a trial copy is made
        return replace(source, alone=True), 1
    if reason := source.why_not_to_copy:
        remedy = "For several envs, pass an id, or a callable that makes one."
        if source.subprocesses:
            raise ConfigError(f"{source.name} cannot be copied to a worker: {reason}. {remedy}")
        rank_zero_warn(
            f"{source.name} is used alone, with num_envs=1 and not {num_envs}, because it "
            f"cannot be copied faithfully: {reason}. {remedy}"
        )
        return replace(source, alone=True), 1
    return source, num_envs


def size_of_vector(source: EnvSource, num_envs: int, was_chosen: bool) -> int:
    size = source.vector_size or num_envs
    if was_chosen and size != num_envs:
        rank_zero_warn(
            f"{source.name} is a vector of {size} envs, so num_envs is {size} and not {num_envs}."
        )
    return size


def for_evaluation(
    training: EnvSource, env: Env | None, kwargs: Any, wrappers: Any = None
) -> EnvSource:
    """The training source itself, if nothing else is asked for."""
    if not isinstance(wrappers, list | tuple | None):
        raise ConfigError(f"eval_wrappers must be a list, as in [{wrappers!r}].")
    if wrappers is not None:
        training = replace(training, wrappers=wrappers)
    if not isinstance(kwargs, dict | None):
        raise ConfigError(f"eval_env_kwargs must hold keys and values, not {kwargs!r}.")
    if env is None or (training.is_instance and env is training.env):
        return replace(training, kwargs=training.kwargs | kwargs) if kwargs else training
    if kwargs is None:  # a callable may have its own arguments bound, which these would override
        kwargs = training.kwargs if isinstance(env, str) else {}
    # An instance may be a robot, and one env gives the same results as ten copies.
    source = replace(training, env=env, kwargs=kwargs, alone=True)
    takes_workers = isinstance(env, str) and isinstance(training.env, str)
    return replace(source, subprocesses=training.subprocesses and takes_workers)


def require_spaces(source: EnvSource, spaces: Spaces) -> None:
    own = describe(source, looks_for_codes=False)
    if (own.roster is None) != (spaces.roster is None):
        kinds = ["one agent" if each.roster is None else "several" for each in (own, spaces)]
        raise ConfigError(f"{source.name} has {kinds[0]}, but the model's env has {kinds[1]}.")
    if not spaces.suits(own):
        raise spaces_mismatch(source.name, own, spaces)
