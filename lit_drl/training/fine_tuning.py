"""`init_from`: a new run that starts from another agent's weights and statistics."""

import copy
import os
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from lit_drl.checkpoints import stable_baselines3
from lit_drl.checkpoints.files import as_path
from lit_drl.checkpoints.format import COUNTS, read_checkpoint
from lit_drl.checkpoints.pretrained import FromCheckpoint, Pretrained
from lit_drl.errors import ConfigError
from lit_drl.settings.arguments import Arguments
from lit_drl.settings.declare import When
from lit_drl.settings.plain import is_same, is_stored, to_plain, usable
from lit_drl.settings.resolve import Settings
from lit_drl.settings.signature import accepted_arguments, built_in_base
from lit_drl.training import from_offline
from lit_drl.training.checkpointing import IS_RESTORING
from lit_drl.training.resolution import resolve

_NOT_OF_THE_NETWORK = {"seed", "init_from", "initial_temperature"}
# Taken if left open, since they decide what is built.
_MAY_DIFFER = {"temperature", "baseline", "max_set_size"}
_TEMPERATURE = "log_temperature"
# Algorithms whose networks' outputs mean the same.
_KINDS = (
    {"REINFORCE", "A2C", "NPG", "TRPO", "PPO"},
    {"C51", "Rainbow"},
    {"DQN", "TwinDQN"},
    *({name} for name in ("QLearning", "QRDQN", "SAC", "TD3", "TQC", "XQC")),
)


def read(source: Any, cls: type) -> Pretrained | None:
    if source is None or IS_RESTORING.get():
        return None
    return from_offline.adapted(_read(source), built_in_base(cls).__name__)


def _read(source: Any) -> Pretrained:
    if isinstance(source, nn.Module) and hasattr(source, "add_header"):
        return _of_module(source)
    if not isinstance(source, str | os.PathLike):
        hint = " Save it, and give the zip's path." * hasattr(source, "policy")
        raise ConfigError(
            "init_from takes a lit_drl module, or the path of a checkpoint, a run's folder or a "
            f"Stable-Baselines3 zip, not {type(source).__name__}.{hint}"
        )
    path = as_path(source)
    if not path.exists() and as_path(f"{source}.zip").exists():  # as their `save` names it
        path = as_path(f"{source}.zip")
    if stable_baselines3.is_agent(path):
        return stable_baselines3.read_agent(path)
    return FromCheckpoint.of(str(source), read_checkpoint(source))


def with_network_arguments(cls: Any, given: dict[str, Any]) -> dict[str, Any]:
    """A config's arguments, with those of its `init_from` for the network's that it leaves open."""
    if (source := read(given.get("init_from"), cls)) is None:
        return given
    taken = usable(_network_arguments(cls, source))
    return given | {
        name: value
        for name, value in taken.items()
        if name in accepted_arguments(cls) and given.get(name) is None and value is not None
    }


def resolve_from(source: Pretrained, arguments: Arguments) -> Settings:
    """Settings that build the source's networks. Others are refused."""
    own = built_in_base(arguments.cls).__name__
    if any(source.algorithm in kind and own not in kind for kind in _KINDS) and any(
        own in kind for kind in _KINDS
    ):
        source.refuse(f"it has the networks of {source.algorithm}, which {own} cannot use.")
    theirs = _network_arguments(arguments.cls, source)
    arguments = _without_code(source, arguments, theirs)
    values = {name: value for name, value in usable(theirs).items() if value is not None}
    arguments = replace(arguments.inheriting(values, {}), kept={})
    for name in values.keys() & arguments.explicit.keys() - _MAY_DIFFER:
        _require_same(source, name, values[name], arguments.explicit[name])
    # As assignments, which a checkpoint keeps even if a subclass's constructor does not take them.
    taken = {name: value for name, value in values.items() if name not in arguments.explicit}
    arguments = replace(arguments, assigned=arguments.assigned | taken)
    # A dataset may not show all of the range that the source was built for.
    has_no_env = arguments.explicit.get("env") is None
    spaces = getattr(source, "spaces", None) if has_no_env else None
    settings = resolve(arguments, source.edition, spaces)
    cautious = source.cautious_arguments(settings)
    if taken := {name: value for name, value in cautious.items() if name not in arguments.explicit}:
        arguments = replace(arguments, assigned=arguments.assigned | taken)
        settings = resolve(arguments, source.edition, earlier=settings)
    for name in theirs.keys() & arguments.explicit.keys() - _MAY_DIFFER:
        if theirs[name] is None:
            _require_same(source, name, settings.default_of(name), arguments.explicit[name])
    settings.know(spaces=source.spaces_for(settings.spaces, settings.source.name))
    return settings


class FirstWeights:
    """Copies the source's weights into a new module.

    The constructor of a user's subclass may still add or replace layers after ours has run. Those
    get their weights in `finish`, before the module first acts or trains.
    """

    def __init__(self, module: Any, settings: Settings, source: Pretrained | None) -> None:
        self._source, self._weights = source, {}
        self._copied: dict[str, Tensor] = {}
        if source is None:
            return
        self._weights = _without_targets(source.weights_for(module), module)
        self._required = _tensors(module).keys() - {_TEMPERATURE}
        start = settings.arguments.explicit.get("initial_temperature")
        has_own_start = start and start != settings.default_of("initial_temperature")
        if has_own_start or _TEMPERATURE not in _tensors(module):
            self._weights.pop(_TEMPERATURE, None)
        self._copy_what_fits(module)
        if all("__init__" not in vars(cls) for cls in _own_classes(module)):
            self.finish(module)

    def finish(self, module: Any) -> None:
        if self._source is None:
            return
        own = _tensors(module)
        for name in sorted(self._weights.keys() | (self._required & own.keys())):
            there, here = (_shape(each, name) for each in (self._weights, own))
            if there != here:
                self._source.refuse(
                    f"its network is another: {name} is {there} there and {here} here."
                )
        self._copy_what_fits(module)
        self._source, self._weights, self._copied = None, {}, {}

    @torch.no_grad()
    def _copy_what_fits(self, module: Any) -> None:
        for name, tensor in _tensors(module).items():
            is_new = self._copied.get(name) is not tensor
            if is_new and _shape(self._weights, name) == list(tensor.shape):
                self._copied[name] = tensor.copy_(self._weights[name])
        module.target_networks.align()
        module.target_networks.copy_online()


def _of_module(module: Any) -> Pretrained:
    module.align_networks()
    checkpoint = {"state_dict": copy.deepcopy(module.state_dict())}
    module.add_header(checkpoint)
    source = FromCheckpoint.of(f"this {type(module).__name__}", checkpoint)
    # Unlike a checkpoint, it knows the arguments that a subclass hides.
    settings = module._settings
    source.algorithm = built_in_base(type(module)).__name__
    source.arguments = {
        name: to_plain(settings.unchecked[name]) if declaration.has_effect(settings) else None
        for name, declaration in settings.arguments.declared.items()
    }
    if isinstance(encoder := getattr(settings, "encoder", None), nn.Module):
        source.encoder = encoder
    return source


def _network_arguments(cls: Any, source: Pretrained) -> dict[str, Any]:
    declared = cls.declared_settings
    return {
        name: value
        for name, value in source.arguments.items()
        if name in declared.keys() - _NOT_OF_THE_NETWORK
        and (declared[name].when is When.NEVER or name in _MAY_DIFFER)
    }


def _without_code(source: Pretrained, arguments: Arguments, theirs: dict[str, Any]) -> Arguments:
    """The new module keeps no reference to a source module, and has its own copy of an encoder."""
    changes: dict[str, Any] = {}
    if isinstance(arguments.passed["init_from"], nn.Module):
        changes["init_from"] = None
    if not is_stored(theirs.get("encoder")):
        own, encoder = arguments.explicit.get("encoder"), getattr(source, "encoder", None)
        if encoder is not None and (own is None or own is encoder):
            changes["encoder"] = copy.deepcopy(encoder)
        elif not isinstance(own, nn.Module):
            source.refuse("it has an encoder of your own, which no file holds. Give encoder again.")
    return replace(arguments, given=arguments.given | changes, passed=arguments.passed | changes)


def _require_same(source: Pretrained, name: str, theirs: Any, own: Any) -> None:
    if not is_same(theirs, own):
        shown = type(own).__name__ if isinstance(own, nn.Module) else repr(own)
        source.refuse(f"it has {name}={theirs!r}, not {shown}. Leave {name} out.")


def _own_classes(module: Any) -> list[type]:
    classes = type(module).__mro__
    return list(classes[: classes.index(built_in_base(type(module)))])


def _tensors(module: Any) -> dict[str, Tensor]:
    return _without_targets(module.state_dict(keep_vars=True), module)


def _without_targets(state: dict[str, Any], module: Any) -> dict[str, Tensor]:
    left_out = {COUNTS, *module.target_networks.names}
    return {
        name: value
        for name, value in state.items()
        if name.partition(".")[0] not in left_out and isinstance(value, Tensor)
    }


def _shape(tensors: dict[str, Tensor], name: str) -> list[int] | str:
    return list(tensors[name].shape) if name in tensors else "absent"
