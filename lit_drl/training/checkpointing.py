"""The ways back from a checkpoint: to a new module, or into one that a Trainer was given."""

import dis
import re
from collections.abc import Callable, Container, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from lightning.pytorch.callbacks import BaseFinetuning, ModelPruning, WeightAveraging
from lightning.pytorch.core.saving import load_hparams_from_tags_csv, load_hparams_from_yaml
from lightning.pytorch.utilities import rank_zero_warn
from torch import nn

from lit_drl import checks
from lit_drl.checkpoints.arguments import ENV_ARGUMENTS, stored_arguments
from lit_drl.checkpoints.editions import EDITION
from lit_drl.checkpoints.format import KEY, Checkpoint, edition_of_defaults
from lit_drl.errors import CheckpointError
from lit_drl.networks.structure import outline
from lit_drl.settings.arguments import Arguments
from lit_drl.settings.plain import is_same, is_stored, usable
from lit_drl.settings.resolve import Settings
from lit_drl.settings.signature import is_built_in, subclass_parameters
from lit_drl.spaces.description import Spaces

STORED_SPACES: ContextVar[Spaces | None] = ContextVar("STORED_SPACES", default=None)
"""Set while a checkpoint's module is built, which must then leave the env alone."""

IS_RESTORING = ContextVar("IS_RESTORING", default=False)
"""Set while a module is built that will get a checkpoint's weights, so `init_from` is not read."""

Built = TypeVar("Built")
_HOLD_ON_TO_LAYERS = (BaseFinetuning, ModelPruning, WeightAveraging)


def construct(cls: Callable[..., Built], checkpoint: Checkpoint, given: dict[str, Any]) -> Built:
    """The checkpoint's module, with new weights. `given` arguments replace the stored ones."""
    if given.get("init_from") is not None:
        raise CheckpointError(
            "A loaded module has the checkpoint's weights. Give init_from to a constructor."
        )
    assigned = checkpoint[KEY]["assigned"]
    stored = {
        name: value
        for name, value in checkpoint.get("hyper_parameters", {}).items()
        if is_stored(value) or name not in assigned or name in ENV_ARGUMENTS
    }
    spaces = Spaces.from_plain(checkpoint[KEY]["spaces"])
    with (
        taking_spaces(None if given.keys() & ENV_ARGUMENTS else spaces),
        _holding(EDITION, edition_of_defaults(checkpoint)),
        restoring(True),
    ):
        return _call_without_fixed(cls, stored_arguments(stored, given), given)


def taking_spaces(spaces: Spaces | None) -> AbstractContextManager[None]:
    return _holding(STORED_SPACES, spaces)


def restoring(is_so: bool) -> AbstractContextManager[None]:
    return _holding(IS_RESTORING, is_so)


def read_hparams(path: str | Path) -> dict[str, Any]:
    ending = str(path).rpartition(".")[2].lower()
    if checks.choice("The ending of hparams_file", ending, ("yaml", "yml", "csv")) == "csv":
        return load_hparams_from_tags_csv(path)
    return load_hparams_from_yaml(path, use_omegaconf=False)


def inherited_arguments(settings: Settings, checkpoint: Checkpoint) -> Arguments:
    """Arguments left at their defaults take the checkpoint's values, since defaults may change."""
    stored, assigned = checkpoint.get("hyper_parameters", {}), checkpoint[KEY]["assigned"]
    arguments = replace(settings.arguments, kept={"seed": settings.seed})
    return arguments.inheriting(usable(stored), usable(assigned))


def inherited_attributes(module: object, before: Arguments, after: Arguments) -> dict[str, Any]:
    """The checkpoint's values of a subclass's own arguments, where its constructor only kept them.

    The constructor is not run again, so one that was used in any other way must be given.
    """
    attributes = {}
    for name, default in subclass_parameters(before.cls).items():
        value = after.given.get(name, default)
        if is_same(value, before.given.get(name, default)):
            continue
        if name in before.passed and is_same(before.passed[name], default):
            continue  # it was passed on as it came, and is resolved with the others
        uses = _times_read(before.cls, name)
        if uses == 1 and hasattr(module, name) and is_same(getattr(module, name), default):
            attributes[name] = value
        elif uses:
            raise CheckpointError(
                f"The checkpoint was trained with {name}={value!r}, which the constructor of "
                f"{before.cls.__name__} needs. Give it there too."
            )
    return attributes


def require_code_again(stored: dict[str, Any], arguments: Arguments) -> None:
    for name, value in stored.items():
        if not is_stored(value) and arguments.is_open(name):
            message = f"A checkpoint holds no code, and its {name} was not given again."
            if name == "optimizer":
                raise CheckpointError(f"{message} Its state would not fit another one.")
            if name == "opponents":
                raise CheckpointError(f"{message} Give them as they were.")
            rank_zero_warn(f"{message} Training goes on with the default.")


def spaces_to_go_on_with(stored: Spaces, own: Spaces, env: str) -> Spaces:
    """The weights go with the env as it was read when they were trained."""
    stored = stored.resized_like(own)
    if not stored.suits(own):
        raise CheckpointError(
            f"The checkpoint has {stored}, but {env} has {own}, or other bounds. Use the env that "
            "it was trained on."
        )
    if own.has_action_mask and not stored.has_action_mask:
        rank_zero_warn(
            f"The checkpoint was trained without the action mask of {env}, and goes on without "
            "it. Train a new model to have the mask obeyed."
        )
    return replace(stored, mask_source=own.mask_source, roster=own.roster)


@contextmanager
def keeping_networks(
    module: nn.Module, as_built: dict[str, str], callbacks: list[Any], changed: list[str]
) -> Iterator[None]:
    """Of the networks built again inside, put back those that came out as they did before.

    A user, or a callback, may have changed their layers or hold on to them.
    """
    before = dict(module.named_children())
    yield
    holders = [each for each in callbacks if isinstance(each, _HOLD_ON_TO_LAYERS)]
    for name, old in before.items():
        new = getattr(module, name)
        if new is not None and outline(new) in (as_built.get(name), outline(old)):
            setattr(module, name, old)
        elif holders:
            raise CheckpointError(
                f"{type(holders[0]).__name__} was set up for another network than the "
                f"checkpoint's. Give {', '.join(changed)} as they were when it was saved."
            )


@contextmanager
def _holding(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _call_without_fixed(
    cls: Callable[..., Built], arguments: dict[str, Any], given: Container[str]
) -> Built:
    """A checkpoint has the values of some arguments that a user's subclass may fix itself."""
    while True:
        try:
            return cls(**arguments)
        except TypeError as error:
            fixed = re.search(r"multiple values for keyword argument '(\w+)'", str(error))
            if not fixed or fixed[1] not in arguments or fixed[1] in given:
                raise
            arguments = {name: value for name, value in arguments.items() if name != fixed[1]}


def _times_read(cls: type, name: str) -> int:
    """By the constructors of a user's classes."""
    owners = [each for each in cls.__mro__ if "__init__" in vars(each) and not is_built_in(each)]
    codes = [getattr(vars(each)["__init__"], "__code__", None) for each in owners]
    return sum(
        name in (step.argval if isinstance(step.argval, tuple) else (step.argval,))
        for code in filter(None, codes)
        for step in dis.get_instructions(code)
        if step.opname.startswith(("LOAD_FAST", "LOAD_DEREF", "LOAD_CLOSURE"))
    )
