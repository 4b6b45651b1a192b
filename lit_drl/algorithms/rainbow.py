"""Rainbow."""

from typing import Any

from lit_drl.algorithms.c51 import C51
from lit_drl.envs.source import Env
from lit_drl.training.defaults import Defaults


class Rainbow(C51):
    """Rainbow: C51 with every switch on. Turn any of them off for an ablation.

    Args:
        noisy: Linear layers with learned noise. None: only if `noise` or `noise_sigma` is given.
    """

    defaults = C51.defaults | Defaults({"n_step": 3})

    def __init__(
        self,
        env: Env,
        *,
        double: bool = True,
        dueling: bool = True,
        noisy: bool | None = True,
        prioritized: bool = True,
        **kwargs: Any,
    ) -> None:
        if noisy is None:
            noisy = any(kwargs.get(name) is not None for name in ("noise", "noise_sigma"))
        super().__init__(
            env,
            double=double,
            dueling=dueling,
            noisy=noisy,
            prioritized=prioritized,
            **kwargs,
        )
