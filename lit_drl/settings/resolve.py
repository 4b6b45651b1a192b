"""From a module's arguments to checked values, before anything is built from them."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from lit_drl.errors import ConfigError
from lit_drl.settings.arguments import Arguments
from lit_drl.settings.declare import Declaration, Derived, When
from lit_drl.settings.plain import is_same, to_plain
from lit_drl.settings.signature import accepted_arguments

T = TypeVar("T")


class Settings:
    """Each argument is an attribute, resolved when it is first read, so one may depend on another.

    The module adds what its defaults also depend on, such as the env's `spaces`, with `know`.
    """

    team: Any = None  # who learns, in a PettingZoo env

    def __init__(self, arguments: Arguments, older_defaults: Mapping[str, Any]) -> None:
        self.arguments, self._older_defaults = arguments, older_defaults
        self.unchecked: dict[str, Any] = {}  # each value as it was given, or as its default is
        self._stored: dict[str, Any] = {}
        self._results: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_older_defaults": {}}  # all is resolved, and rules cannot be pickled

    def __getattr__(self, name: str) -> Any:
        if "arguments" not in vars(self) or name not in self.arguments.declared:
            raise AttributeError(name)
        declaration, explicit = self.arguments.declared[name], self.arguments.explicit
        if name in explicit:
            value = stored = explicit[name]
        else:
            value, stored = self._default(declaration)
        checked = declaration.checked(value)
        is_set = value
        if declaration.is_auto:
            is_set = name in explicit and not is_same(value, declaration.signature_default)
        if declaration.only_with and is_set and not declaration.has_effect(self):
            raise ConfigError(
                f"{name} has no effect without {declaration.requirement}: set that, or leave "
                f"{name} unset."
            )
        self.unchecked[name], self._stored[name] = value, stored
        vars(self)[name] = checked
        return checked

    @property
    def num_agents(self) -> int:
        """The learning agents of all of a rank's envs, each with a row in a rollout."""
        return self.num_envs * (1 if self.team is None else self.team.size)

    def know(self, **facts: Any) -> None:
        vars(self).update(facts)

    def overrule(self, name: str, value: Any) -> None:
        """As a vector env does with `num_envs`."""
        vars(self)[name] = self.unchecked[name] = self._stored[name] = value

    def default_of(self, name: str) -> Any:
        """The value that it would have if it were left open."""
        return self._default(self.arguments.declared[name])[0]

    def once(self, function: Callable[..., T]) -> T:
        """For a costly function of these settings that several defaults need."""
        if function.__name__ not in self._results:
            self._results[function.__name__] = function(self)
        return self._results[function.__name__]

    def values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.arguments.declared}

    def changes_from(self, earlier: "Settings") -> dict[str, When]:
        """The arguments that differ, and when each could be changed so."""
        return {
            name: self.arguments.declared[name].when_may_change(getattr(earlier, name), value)
            for name, value in self.values().items()
            if not is_same(self.unchecked[name], earlier.unchecked[name])
        }

    def defaults_taken(self) -> dict[str, Any]:
        """Those that a checkpoint keeps."""
        return {k: v for k, v in self._stored.items() if k not in self.arguments.explicit}

    def hyperparameters(self) -> dict[str, Any]:
        """What it takes to build the module again, even if a later release changes a default."""
        arguments, plain = self.arguments, {}
        for name, default in accepted_arguments(arguments.cls).items():
            # A user's subclass may change or fix what it passes on, so what it was given counts.
            is_passed_on = is_same(arguments.passed.get(name), arguments.given.get(name, default))
            is_ours = name not in arguments.passed or name in arguments.assigned or is_passed_on
            if name in arguments.declared and is_ours and not arguments.is_shadowed(name):
                plain[name] = to_plain(self._stored[name])
            elif name in arguments.given:
                plain[name] = to_plain(arguments.given[name])
        return plain

    def _default(self, declaration: Declaration) -> tuple[Any, Any]:
        """The value of an argument left open, and what a checkpoint stores for it."""
        name, kept = declaration.name, self.arguments.kept
        has_effect = declaration.has_effect(self)
        if name in kept and has_effect and not declaration.asks_for_default(kept[name]):
            return kept[name], kept[name]
        value = self._older_defaults.get(name, declaration.default)
        if declaration.if_auto and name in self.arguments.passed | self.arguments.assigned:
            value = declaration.if_auto
        is_stored = not declaration.only_with or bool(declaration.is_stored and has_effect)
        while isinstance(value, Derived):
            value, is_stored = value.value(self), is_stored and value.is_stored
        if declaration.shrinks_to is not None:
            value = max(1, min(value, declaration.shrinks_to(self)))
        is_stored = is_stored and declaration.is_stored is not False
        return value, value if is_stored or not declaration.is_auto else declaration.auto
