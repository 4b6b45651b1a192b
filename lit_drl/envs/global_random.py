"""Gives each env its own state of the global generators, `np.random` and `random`."""

import random
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.random import get_bit_generator, set_bit_generator  # type: ignore[attr-defined]

FIRST_CALLS = 200
CALLS_BETWEEN_CHECKS = 200


def seed_this_process(seed: int) -> None:
    np.random.seed(seed)
    random.seed(seed)


class GlobalStreams:
    """Replaces the state of both global generators while an env's own code runs.

    Swapping the state of `random` costs more than a small env's step. So for an env that does not
    use it in its first calls, it is swapped only now and then, to notice if the env starts to.
    """

    def __init__(self, seed: int) -> None:
        self._numpy = np.random.MT19937(0)
        self._python: tuple[Any, ...] | int = seed  # a state, or the seed to start one from
        self._draws_from_python = False
        self._checked_calls = self._calls_to_skip = 0
        self.seed(seed)

    def seed(self, seed: int) -> None:
        outer = get_bit_generator()
        set_bit_generator(self._numpy)
        np.random.seed(seed)  # many times quicker than making a generator
        set_bit_generator(outer)
        self._python = seed

    def run(self, function: Callable[[Any], Any], argument: Any) -> Any:
        return self.run_each([(self, function)], [argument])[0]

    @staticmethod
    def run_each(
        functions: Sequence[tuple["GlobalStreams", Callable[[Any], Any]]], arguments: Any
    ) -> list[Any]:
        """Call each function on its argument, with its streams."""
        results, outer = [], get_bit_generator()
        try:
            for index, (streams, function) in enumerate(functions):
                set_bit_generator(streams._numpy)
                if streams._calls_to_skip:
                    streams._calls_to_skip -= 1
                    results.append(function(arguments[index]))
                else:
                    results.append(streams._run_with_python_stream(function, arguments[index]))
        finally:
            set_bit_generator(outer)
        return results

    def _run_with_python_stream(self, function: Callable[[Any], Any], argument: Any) -> Any:
        outer = random.getstate()
        if isinstance(self._python, int):
            random.seed(self._python)
            self._python = random.getstate()
        else:
            random.setstate(self._python)
        try:
            return function(argument)
        finally:
            before, self._python = self._python, random.getstate()
            random.setstate(outer)
            self._draws_from_python = self._draws_from_python or self._python != before
            self._checked_calls += 1
            if self._checked_calls >= FIRST_CALLS and not self._draws_from_python:
                self._calls_to_skip = CALLS_BETWEEN_CHECKS
