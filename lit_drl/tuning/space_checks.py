"""Checking, before the first run, that every choice and range of a search can be built."""

import json
import math
import random
import re
from collections.abc import Iterator
from itertools import islice, product
from textwrap import shorten
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution

from lit_drl.errors import ConfigError
from lit_drl.studies.definition import Variant
from lit_drl.studies.dry_run import built
from lit_drl.tuning.definition import NO_VALIDATION
from lit_drl.tuning.space import Space

MOST_COMBINATIONS, RANDOM_COMBINATIONS = 64, 4
Params = dict[str, Any]  # as Optuna draws them


def require_usable_values(space: Space) -> None:
    """Some combinations may be refused, but each value must work in at least one."""
    probes = _Probes(space)
    # A few builds cover every value of a sound space.
    for index in range(max(map(len, probes.values.values()))):
        probes.fault({key: each[index % len(each)] for key, each in probes.values.items()})
    first = {key: values[0] for key, values in probes.values.items()}
    if not probes.working and (fault := probes.lasting_fault(first, {})):
        raise ConfigError(f"None of the trials that were tried could be built. The first: {fault}")
    for key, values in probes.values.items():
        for value in values:
            is_known = any(params[key] == value for params in probes.working)
            if not is_known and (fault := probes.lasting_fault(probes.working[0], {key: value})):
                raise _refusal(space, key, value, fault)


class _Probes:
    """Builds trials without running them, each at most once."""

    def __init__(self, space: Space) -> None:
        self.space, self.working = space, list[Params]()
        self.values = {key: _values(each) for key, each in space.distributions.items()}
        self._faults: dict[str, str | None] = {}

    def fault(self, params: Params) -> str | None:
        key = json.dumps(params, sort_keys=True)
        if key not in self._faults:
            self._faults[key] = self._build(params)
            if self._faults[key] is None:
                self.working.append(params)
        return self._faults[key]

    def lasting_fault(self, start: Params, fixed: Params) -> str | None:
        """The fault of `start | fixed`, unless other values of the other settings avoid it."""
        fault = self.fault(start | fixed)
        if fault and all(self.fault(each | fixed) for each in self._others(start, fixed, fault)):
            return fault
        return None

    def _others(self, start: Params, fixed: Params, fault: str) -> Iterator[Params]:
        """Combinations of the settings that the fault names, and then a few of all settings."""
        named = [key for key in self.values if key not in fixed and _names(fault, key)]
        for values in islice(product(*(self.values[key] for key in named)), MOST_COMBINATIONS):
            yield start | dict(zip(named, values, strict=True))
        for end in (0, -1):
            yield {key: values[end] for key, values in self.values.items()}
        rng = random.Random(0)
        for _ in range(RANDOM_COMBINATIONS):
            yield {key: rng.choice(values) for key, values in self.values.items()}

    def _build(self, params: Params) -> str | None:
        try:
            model = built(Variant("a trial", self.space.config(self.space.settings(params))))
        except ConfigError as error:
            return str(error).removeprefix("Variant 'a trial': ")
        except Exception as error:  # from the user's own code, which would fail the run too
            return f"{type(error).__name__}: {error}"
        return None if model.eval_episodes else NO_VALIDATION


def _values(distribution: BaseDistribution) -> list[Any]:
    """Every choice, or a range's ends."""
    if isinstance(distribution, CategoricalDistribution):
        return list(distribution.choices)
    limits: Any = distribution
    low, high = limits.low, limits.high
    if not isinstance(distribution, FloatDistribution):
        return [low, high]
    # A value in between shows an argument that takes whole numbers only.
    if distribution.step is not None:
        return [low, min(low + distribution.step, high), high]
    margin = 1e-5 * (high - low)  # the ends are never drawn, so `low: 0` suits a learning rate
    return [low if distribution.log else low + margin, low + (high - low) / math.e, high - margin]


def _names(fault: str, key: str) -> bool:
    words = set(key.split(".")) - {"model", "init_args", "trainer"}
    return not words.isdisjoint(re.findall(r"\w+", fault))


def _refusal(space: Space, key: str, value: Any, fault: str) -> ConfigError:
    distribution: Any = space.distributions[key]
    if isinstance(distribution, CategoricalDistribution):
        what = f"The choice {shorten(value, 80)}"
    else:
        what = f"The range from {distribution.low:g} to {distribution.high:g}"
    return ConfigError(f"{what} of {key} cannot be searched: {fault}")
