"""What a class's declarations look like from outside: its signature and its docstring."""

import inspect
from collections.abc import Callable
from typing import Any

from lit_drl.settings.declare import Declaration, collect


def declare(cls: Any, initialize: Callable[[Any, dict[str, Any]], None]) -> None:
    """Gather a class's arguments, and give it an `__init__` that lists them all."""
    declarations = cls.declared_settings = collect(cls, cls.declared_settings)

    def with_env(self: Any, env: Any, **arguments: Any) -> None:
        initialize(self, {"env": env} | arguments)

    def with_dataset(self: Any, dataset: Any, **arguments: Any) -> None:
        initialize(self, {"dataset": dataset} | arguments)

    first = first_argument(cls)
    declarations = cls.declared_settings = {first: declarations[first]} | declarations
    __init__: Any = with_dataset if first == "dataset" else with_env
    __init__.__name__ = "__init__"
    kinds = inspect.Parameter
    parameters = [
        inspect.Parameter(
            name,
            kinds.POSITIONAL_OR_KEYWORD if name == first else kinds.KEYWORD_ONLY,
            default=each.signature_default,
            annotation=each.takes,
        )
        for name, each in declarations.items()
    ]
    receiver = inspect.Parameter("self", kinds.POSITIONAL_OR_KEYWORD)
    vars(__init__)["__signature__"] = inspect.Signature([receiver, *parameters])
    __init__.__annotations__ = {name: each.takes for name, each in declarations.items()}
    __init__.__module__, __init__.__qualname__ = cls.__module__, f"{cls.__qualname__}.__init__"
    lines = [f"    {name}: {described(each)}" for name, each in declarations.items()]
    __init__.__doc__ = "\n".join([f"Make a {cls.__name__}.", "", "Args:", *lines])
    cls.__init__ = __init__


def first_argument(cls: Any) -> str:
    """The one that is required, and may be given by position."""
    return "dataset" if "dataset" in cls.declared_settings else "env"


def described(declaration: Declaration) -> str:
    """With the default, where the signature cannot show it."""
    text = declaration.description
    if declaration.requirement:
        text += f" Needs {declaration.requirement}."
    if declaration.signature_default is not declaration.default:
        text += f" Default: {declaration.default_text}."
    return text


def accepted_parameters(cls: type) -> dict[str, inspect.Parameter]:
    """Following `**kwargs` from a user's subclass to its base."""
    accepted: dict[str, inspect.Parameter] = {}
    for owner in cls.__mro__:
        if "__init__" not in vars(owner):
            continue
        _, *parameters = inspect.signature(vars(owner)["__init__"]).parameters.values()
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        accepted = {parameter.name: parameter for parameter in named} | accepted
        if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
            break
    return accepted


def accepted_arguments(cls: type) -> dict[str, Any]:
    """Each argument's default."""
    return {name: parameter.default for name, parameter in accepted_parameters(cls).items()}


def subclass_parameters(cls: type) -> dict[str, Any]:
    """Those that the constructors of a user's subclasses name, with their defaults."""
    built_in = accepted_parameters(built_in_base(cls))
    return {
        name: parameter.default
        for name, parameter in accepted_parameters(cls).items()
        if parameter is not built_in.get(name)
    }


def is_built_in(cls: type) -> bool:
    return cls.__module__.startswith("lit_drl.")


def built_in_base(cls: type) -> type:
    return next(filter(is_built_in, cls.__mro__))
