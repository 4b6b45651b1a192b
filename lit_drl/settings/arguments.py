"""Where a module's arguments come from: its constructor, assignments, and a checkpoint."""

import copy
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from lit_drl import checks
from lit_drl.errors import ConfigError
from lit_drl.peer_names import POLICY_NAMES
from lit_drl.settings.declare import Declaration
from lit_drl.settings.plain import DATASETS, is_same
from lit_drl.settings.signature import accepted_arguments, first_argument, subclass_parameters


@dataclass(frozen=True)
class Arguments:
    """An assignment beats the constructor, which beats a checkpoint, which beats the default.

    Attributes:
        given: To the class that the user called, which may be a subclass of their own.
        passed: What that class passed on to ours.
        assigned: Since then, to this module or to the one that a checkpoint was saved from.
        kept: For arguments left open: a checkpoint's values, or defaults that must not move.
    """

    cls: Any
    given: dict[str, Any]
    passed: dict[str, Any] = field(default_factory=dict)
    assigned: dict[str, Any] = field(default_factory=dict)
    kept: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_call(cls, called: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Self:
        if args and isinstance(args[0], str) and args[0] in POLICY_NAMES:
            raise ConfigError(
                f"{called.__name__} takes the env first, and picks a network that suits it. Leave "
                f"{args[0]!r} out."
            )
        checks.known_keys(called.__name__, kwargs, accepted_arguments(called))
        _, *parameters = inspect.signature(called.__init__).parameters.values()  # type: ignore[misc]
        positional = [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]
        positional = positional or [first_argument(called)]
        return cls(called, dict(zip(positional, args, strict=False)) | kwargs)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """An env instance is shared, since it may be one that cannot be copied. So is data."""
        for values in (self.given, self.passed, self.assigned):
            memo |= {id(env): env for env in map(values.get, ("env", "eval_env", *DATASETS))}
        twin = copy.copy(self)
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    @property
    def declared(self) -> dict[str, Declaration]:
        return self.cls.declared_settings

    @cached_property
    def explicit(self) -> dict[str, Any]:
        """The declared arguments that are not left open."""
        return {
            name: value
            for name, value in (self.passed | self.assigned).items()
            if not self.declared[name].asks_for_default(value)
        }

    def is_open(self, name: str) -> bool:
        """Whether the user left it out, or asked with None or "auto" for the default."""
        chosen, own = self.given | self.assigned, subclass_parameters(self.cls)
        if name in own and name not in self.given:  # its constructor may assign its own default
            return is_same(chosen.get(name, own[name]), own[name])
        declaration = self.declared.get(name)
        return name not in chosen or bool(
            declaration and declaration.asks_for_default(chosen[name])
        )

    def is_shadowed(self, name: str) -> bool:
        """A user's subclass has an argument of this name, which it does not pass on."""
        return name in subclass_parameters(self.cls) and name not in self.passed

    def inheriting(self, stored: Mapping[str, Any], assigned: Mapping[str, Any]) -> Self:
        """With a checkpoint's values, and its assignments, for the arguments that are open."""
        stored = {name: value for name, value in stored.items() if self.is_open(name)}
        # A subclass's own default yields to the checkpoint, but a value that it fixes does not.
        own = {name: stored[name] for name in subclass_parameters(self.cls) if name in stored}
        return replace(
            self,
            given=self.given | own,
            passed=self.passed | {name: own[name] for name in own.keys() & self.passed.keys()},
            assigned={name: value for name, value in self.assigned.items() if name not in own}
            | {name: value for name, value in assigned.items() if self.is_open(name)},
            kept=self.kept | {name: x for name, x in stored.items() if not self.is_shadowed(name)},
        )
