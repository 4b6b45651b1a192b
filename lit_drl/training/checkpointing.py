"""The half of a module that is stored: its arguments, and the ways back from a checkpoint."""

import re
from abc import abstractmethod
from collections.abc import Callable, Container, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeVar

import torch
from lightning.pytorch.callbacks import BaseFinetuning, ModelPruning, WeightAveraging
from lightning.pytorch.core.saving import load_hparams_from_tags_csv, load_hparams_from_yaml
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn

from lit_drl import checks
from lit_drl.acting.agent import Agent
from lit_drl.checkpoints import resume
from lit_drl.checkpoints.arguments import (
    DEFAULTS_EDITION,
    ENV_ARGUMENTS,
    Arguments,
    changed_arguments,
    is_stored,
    stored_arguments,
)
from lit_drl.checkpoints.files import Readable
from lit_drl.checkpoints.format import (
    COUNTS,
    KEY,
    Checkpoint,
    Part,
    edition_of_defaults,
    header,
    read_checkpoint,
    upgrade,
)
from lit_drl.errors import CheckpointError
from lit_drl.networks.inputs import Inputs
from lit_drl.networks.structure import outline
from lit_drl.spaces.description import Spaces
from lit_drl.training.metrics import Metrics

STORED_SPACES: ContextVar[Spaces | None] = ContextVar("STORED_SPACES", default=None)
"""Set while a checkpoint's module is built, which must then leave the env alone."""

Built = TypeVar("Built")
_HOLD_ON_TO_LAYERS = (BaseFinetuning, ModelPruning, WeightAveraging)


class StoredAgent(Agent):
    updates: int
    metrics: Metrics
    run_record: dict[str, Any]
    _arguments: Arguments
    _as_built: dict[str, str]  # the outline of each network, before a user could change it

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # Only `__new__` sees the arguments of every subclass.
        instance = super().__new__(cls)
        vars(instance).update(_arguments=Arguments(cls, args, kwargs), _as_built={})
        return instance

    @abstractmethod
    def stored_parts(self) -> dict[str, Part]:
        """What a checkpoint keeps besides the weights, by name. It is the same on every rank."""

    @abstractmethod
    def resume_from(self, checkpoint: Checkpoint, changes: resume.Changes) -> None:
        """Take up what only a fit needs, before the weights are loaded."""

    def align_networks(self) -> None:
        """Give networks that mirror another one any layers that a user has changed in it."""

    def settle_arguments(self, **resolved: Any) -> None:
        """Store the values chosen for arguments left open, so that a checkpoint has them."""
        self._arguments.settle(resolved)
        self.save_hyperparameters(self._arguments.plain())

    # Saving

    def get_extra_state(self) -> Tensor:
        # In the state dict, which is all that comes back from a spawned process.
        return torch.tensor([self.timesteps, self.updates])

    def set_extra_state(self, state: Tensor) -> None:
        self.timesteps, self.updates = state.tolist()

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        self.add_header(checkpoint)  # for a Trainer that has not run this module

    def add_header(self, checkpoint: Checkpoint) -> None:
        facts = {
            "algorithm": resume.algorithm_name(type(self)),
            "spaces": self.spaces.to_plain(),
            "defaults": self._arguments.edition,
        }
        if KEY not in checkpoint:
            checkpoint[KEY] = header(self.stored_parts(), **facts, run=self.run_record)
        # WeightAveraging saves the state of a copy, which does not count.
        checkpoint["state_dict"][COUNTS] = self.get_extra_state()

    # Loading

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Readable,
        map_location: Any = None,
        hparams_file: str | Path | None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """As Lightning's, but it builds no env, and without `map_location` it is on the CPU."""
        is_device = map_location is None or isinstance(map_location, str | int | torch.device)
        checkpoint = read_checkpoint(
            checkpoint_path, "cpu" if is_device else map_location, weights_only is not False
        )
        if hparams_file is not None:
            checkpoint["hyper_parameters"] = _read_hparams(hparams_file)
        module = cls.from_checkpoint(checkpoint, kwargs, strict)
        if is_device:
            return module.to("cpu" if map_location is None else map_location)
        weight = next(x for name, x in checkpoint["state_dict"].items() if name != COUNTS)
        return module.to(weight.device)

    @classmethod
    def from_checkpoint(
        cls, checkpoint: Checkpoint, overrides: dict[str, Any], strict: bool | None = None
    ) -> Self:
        if strict is not False:
            resume.check_algorithm(checkpoint, cls)
        arguments = stored_arguments(checkpoint.get("hyper_parameters", {}), overrides)
        spaces = Spaces.from_plain(checkpoint[KEY]["spaces"])
        with (
            taking_spaces(None if overrides.keys() & ENV_ARGUMENTS else spaces),
            _holding(DEFAULTS_EDITION, edition_of_defaults(checkpoint)),
        ):
            module = _built(cls, arguments, overrides)
        strict = module.strict_loading if strict is None else strict
        module.configure_model()
        module.on_load_checkpoint(checkpoint)
        module.prepare_to_load(checkpoint, strict)
        keys = module.load_state_dict(checkpoint["state_dict"], strict)
        if unmatched := [*keys.missing_keys, *keys.unexpected_keys]:
            rank_zero_warn(f"These are in the model or the checkpoint, not in both: {unmatched}")
        return module

    def prepare_to_load(self, checkpoint: Checkpoint, strict: bool) -> None:
        """Refuse a checkpoint of another algorithm, spaces or network, and load our parts."""
        upgrade(checkpoint)
        if strict:
            resume.check_algorithm(checkpoint, type(self))
        stored, trainer = checkpoint.get("hyper_parameters", {}), self._trainer
        is_resume = trainer is not None and trainer.state.fn == "fit"
        if trainer is not None:
            self._inherit_arguments(stored, edition_of_defaults(checkpoint))
        self._take_up_spaces(Spaces.from_plain(checkpoint[KEY]["spaces"]))
        self.align_networks()
        changes = changed_arguments(stored, self.hparams)
        resume.check_network(checkpoint, self.state_dict(), changes, strict)
        if is_resume:
            self._require_code_again(stored)
            self.resume_from(checkpoint, changes)
        self.metrics.load_state_dict(checkpoint[KEY]["metrics"])

    def _take_up_spaces(self, stored: Spaces) -> None:
        """The weights go with the env as it was read when they were trained."""
        if not stored.suits(self.spaces):
            raise CheckpointError(
                f"The checkpoint has {stored}, but {self.source.name} has {self.spaces}, or other "
                "bounds. Use the env that it was trained on."
            )
        if self.spaces.has_action_mask and not stored.has_action_mask:
            rank_zero_warn(
                f"The checkpoint was trained without the action mask of {self.source.name}, and "
                "goes on without it. Train a new model to have the mask obeyed."
            )
        self.spaces = replace(stored, mask_source=self.spaces.mask_source)
        for layer in self.modules():
            if isinstance(layer, Inputs):
                layer.scale_as(stored.observation)

    def _inherit_arguments(self, stored: dict[str, Any], edition: int) -> None:
        """Arguments left at their defaults take the checkpoint's values: defaults may change."""
        arguments, asked = self._arguments, {"seed"}
        # One value may move the default of another, which then differs in its turn.
        while True:
            inherited = _without(arguments.to_inherit(stored), asked)
            if not inherited and arguments.edition == edition:
                return
            arguments.edition = edition
            asked |= inherited.keys()
            arguments.inherit(inherited)
            before, as_built = dict(self.named_children()), dict(self._as_built)
            with taking_spaces(None if inherited.keys() & ENV_ARGUMENTS else self.spaces):
                type(self).__init__(self, **arguments.given | arguments.inherited)
            self._keep_networks(before, as_built, list(inherited))

    def _keep_networks(
        self, before: dict[str, nn.Module], as_built: dict[str, str], inherited: list[str]
    ) -> None:
        """A user, or a callback, may have changed the networks or hold on to them."""
        holders = [c for c in self.trainer.callbacks if isinstance(c, _HOLD_ON_TO_LAYERS)]  # type: ignore[attr-defined]
        for name, old in before.items():
            new = getattr(self, name)
            if new is not None and outline(new) in (as_built.get(name), outline(old)):
                setattr(self, name, old)
            elif holders:
                raise CheckpointError(
                    f"{type(holders[0]).__name__} was set up for another network than the "
                    f"checkpoint's. Give {', '.join(inherited)} as they were when it was saved."
                )

    def _require_code_again(self, stored: dict[str, Any]) -> None:
        for name, value in stored.items():
            if not is_stored(value) and self._arguments.is_open(name):
                message = f"A checkpoint holds no code, and its {name} was not given again."
                if name == "optimizer":
                    raise CheckpointError(f"{message} Its state would not fit another one.")
                rank_zero_warn(f"{message} Training goes on with the default.")


def taking_spaces(spaces: Spaces | None) -> AbstractContextManager[None]:
    return _holding(STORED_SPACES, spaces)


@contextmanager
def _holding(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _built(cls: Callable[..., Built], arguments: dict[str, Any], given: Container[str]) -> Built:
    """A checkpoint has the values of some arguments that a user's subclass may fix itself."""
    try:
        return cls(**arguments)
    except TypeError as error:
        fixed = re.search(r"multiple values for keyword argument '(\w+)'", str(error))
        if not fixed or fixed[1] not in arguments or fixed[1] in given:
            raise
        return _built(cls, _without(arguments, {fixed[1]}), given)


def _without(values: dict[str, Any], names: set[str]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name not in names}


def _read_hparams(path: str | Path) -> dict[str, Any]:
    ending = str(path).rpartition(".")[2].lower()
    if checks.choice("The ending of hparams_file", ending, ("yaml", "yml", "csv")) == "csv":
        return load_hparams_from_tags_csv(path)
    return load_hparams_from_yaml(path, use_omegaconf=False)
