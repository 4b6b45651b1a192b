"""The settings that a search may try, and how one choice of them changes a config."""

import json
import math
import re
from dataclasses import dataclass
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from lit_drl import checks
from lit_drl.config.recipes import Config, with_override
from lit_drl.config.yaml_text import parse_count
from lit_drl.errors import ConfigError
from lit_drl.functional.schedules import Schedule
from lit_drl.settings.signature import accepted_parameters
from lit_drl.studies.definition import refuse_reserved

DIGITS = 4  # of a drawn number, so that best.yaml is readable and holds exactly what ran
MOST_CHOICES, MOST_STEPS = 200, 10**9
LARGEST_WHOLE_NUMBER = 2**53  # Optuna keeps a drawn value as a float
Settings = dict[str, Any]


@dataclass(frozen=True)
class Space:
    """Optuna takes only scalars as choices, so each choice is given to it as JSON."""

    distributions: dict[str, BaseDistribution]
    base: Config

    @classmethod
    def of(cls, entries: dict[Any, Any], config: Config, model: Any) -> "Space":
        """`model` is built from `config`, and so knows the schedules that defaults supply."""
        distributions, parameters = {}, accepted_parameters(type(model))
        for key, entry in entries.items():
            refuse_reserved(key)
            path = str(key).replace("model.init_args.", "model.").split(".")
            name = path[1] if path[0] == "model" and path[1:] else ""
            schedule = getattr(model, name, None) if name else None
            if len(path) == 3 and isinstance(schedule, Schedule):
                config = _with_both_ends(config, name, schedule)
            is_typed = len(path) == 2 and name in parameters
            kinds = re.findall(r"\w+", str(parameters[name].annotation)) if is_typed else []
            is_real = "float" in kinds or (path[-1] in ("start", "end", "fraction"))
            distributions[str(key)] = _distribution(str(key), entry, is_real)
        return cls(distributions, config)

    def settings(self, drawn: dict[str, Any]) -> Settings:
        return {key: self._value(key, drawn[key]) for key in self.distributions}

    def config(self, settings: Settings) -> Config:
        config = self.base
        # Set a whole schedule before setting one of its ends.
        for key, value in sorted(settings.items(), key=lambda item: item[0].count(".")):
            config = with_override(config, key, value)
        return config

    def _value(self, key: str, drawn: Any) -> Any:
        distribution = self.distributions[key]
        if isinstance(distribution, FloatDistribution):
            # For a value near 1, such as gamma, the distance from 1 needs the digits.
            digits = DIGITS + 2 * (0.9 < drawn < 1)
            return min(max(float(f"{drawn:.{digits}g}"), distribution.low), distribution.high)
        return json.loads(drawn) if isinstance(distribution, CategoricalDistribution) else drawn


def _with_both_ends(config: Config, name: str, schedule: Schedule) -> Config:
    """Write a number or a default out as a schedule, so that a search can vary one end."""
    if isinstance(config["model"]["init_args"].get(name), dict):
        return config
    ends = {"start": schedule.start, "end": schedule.end}
    has_span = schedule.fraction not in (None, 1)
    return with_override(
        config, f"model.{name}", ends | {"fraction": schedule.fraction} if has_span else ends
    )


def _choices(key: str, entry: list[Any]) -> list[str]:
    if len(entry) > MOST_CHOICES:
        raise ConfigError(
            f"{key} has {len(entry):,} choices, and may have {MOST_CHOICES}. Write a range, as in "
            "{low: 1, high: 1000}."
        )
    try:
        return list(dict.fromkeys(map(json.dumps, entry)))
    except TypeError as error:
        raise ConfigError(f"{key} has a choice that is not plain data: {error}.") from None


def _distribution(key: str, entry: Any, is_real: bool) -> BaseDistribution:
    if isinstance(entry, list) and entry:
        return CategoricalDistribution(_choices(key, entry))
    if not isinstance(entry, dict) or not entry.keys() >= {"low", "high"}:
        raise ConfigError(
            f"{key} must be a list of choices, or a range such as {{low: 1e-4, high: 1e-2, log: "
            f"true}}, not {entry!r}."
        )
    checks.known_keys(f"The range of {key}", entry, ("low", "high", "log", "step"))
    numbers = {end: parse_count(entry[end]) for end in ("low", "high", "step") if end in entry}
    for end, number in numbers.items():
        if isinstance(number, int) and abs(number) > LARGEST_WHOLE_NUMBER:
            raise ConfigError(f"{key}.{end} is too large: a range reaches to about 9e15.")
        checks.number(f"{key}.{end}", number)
    is_log = checks.flag(f"{key}.log", entry.get("log", False))
    if numbers["low"] >= numbers["high"]:
        raise ConfigError(f"{key}: low must be below high.")
    if is_log and (numbers["low"] <= 0 or "step" in numbers):
        raise ConfigError(f"{key}: a logarithmic range must lie above 0, and takes no step.")
    checks.positive(f"{key}.step", numbers.get("step", 1))
    span = numbers["high"] - numbers["low"]
    if not math.isfinite(span):
        raise ConfigError(f"{key}: the range is too wide to draw from. Narrow it.")
    if "step" in numbers and not 1 <= round(span / numbers["step"], 6) <= MOST_STEPS:
        raise ConfigError(
            f"{key}: step must fit into the range between 1 and {MOST_STEPS:,} times."
        )
    is_whole = not is_real and all(type(number) is int for number in numbers.values())
    return (IntDistribution if is_whole else FloatDistribution)(**numbers, log=is_log)
