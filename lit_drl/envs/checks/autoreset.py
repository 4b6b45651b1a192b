"""A vector env's autoreset mode, and checks that it follows that mode."""

from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, VectorEnv

from lit_drl.envs.checks.faults import warn
from lit_drl.errors import ConfigError

DECLARE_THE_MODE = (
    'Set metadata["autoreset_mode"] to the gymnasium.vector.AutoresetMode it follows.'
)
MATCHES_TO_WARN = 10


def mode_of(vector: Any, name: str) -> AutoresetMode:
    declared, core = vector.metadata.get("autoreset_mode"), vector.unwrapped
    if vector.metadata is VectorEnv.metadata:  # which holds the mode of whichever env wrote last
        declared = getattr(core, "autoreset_mode", declared)
    if declared is None:
        warn(f"{name} does not say how it resets, so next-step is assumed. {DECLARE_THE_MODE}")
    try:
        mode = AutoresetMode(declared or AutoresetMode.NEXT_STEP)
    except ValueError:
        raise ConfigError(f"{name} has the mode {declared!r}. {DECLARE_THE_MODE}") from None
    forgets_resets = isinstance(core, AsyncVectorEnv) and not core.shared_memory
    if mode == AutoresetMode.NEXT_STEP and forgets_resets:
        raise ConfigError(
            f"Without shared memory, {name} resets a finished env again after reset(), which "
            "would give a false transition. Set shared_memory=True, or another autoreset_mode."
        )
    return mode


class FinalObservationCheck:
    """Gymnasium does not copy a final observation before the reset, which may reuse its array."""

    def __init__(self, name: str) -> None:
        self.name, self._matches, self._has_differed = name, 0, False

    def check(self, before: np.ndarray, finals: np.ndarray, firsts: np.ndarray) -> None:
        self._has_differed |= not np.array_equal(finals, firsts)
        if self._has_differed or np.array_equal(finals, before):
            return
        self._matches += 1
        if self._matches == MATCHES_TO_WARN:
            warn(
                f"{self.name}: Every final_obs equals the next episode's first observation. If "
                "the env writes its observations into one array, return a copy of it, or use "
                "another autoreset_mode."
            )
