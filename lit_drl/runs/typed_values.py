"""What people type, as the argument's type wants it: None, 0 and 1 for flags, and 50k."""

import inspect
import re
from functools import cache
from typing import Any

import lightning as L

from lit_drl.config.yaml_text import parse_count
from lit_drl.runs.settings import Run
from lit_drl.settings.signature import accepted_parameters


def as_meant(value: Any, annotation: str) -> Any:
    """By the type and not by the text alone, so that a run may be named 50k."""
    kinds = set(re.findall(r"\w+", annotation))
    takes_numbers = bool(kinds & {"int", "float"})
    if isinstance(value, dict):  # a schedule, or keyword arguments
        return {key: as_meant(inner, "int" * takes_numbers) for key, inner in value.items()}
    if isinstance(value, str) and value == "None":
        return None
    if "bool" in kinds and not takes_numbers and type(value) is int and value in (0, 1):
        return bool(value)
    return parse_count(value) if takes_numbers else value


def arguments_as_meant(cls: type, arguments: dict[str, Any]) -> dict[str, Any]:
    types = {name: str(each.annotation) for name, each in accepted_parameters(cls).items()}
    return {name: as_meant(value, types.get(name, "")) for name, value in arguments.items()}


@cache
def setting_types() -> dict[str, str]:
    """Of the keys trainer.* and run.*."""
    return {
        f"{section}.{name}": str(parameter.annotation)
        for section, cls in (("trainer", L.Trainer), ("run", Run))
        for name, parameter in inspect.signature(cls).parameters.items()
    }
