"""Rainbow."""

from typing import Any

from lit_drl.algorithms.c51 import C51
from lit_drl.envs.source import Env


class Rainbow(C51):
    """Rainbow: C51 with every switch on. Turn any of them off for an ablation."""

    def __init__(
        self,
        env: Env,
        *,
        double: bool = True,
        dueling: bool = True,
        noisy: bool = True,
        prioritized: bool = True,
        n_step: int = 3,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            env,
            double=double,
            dueling=dueling,
            noisy=noisy,
            prioritized=prioritized,
            n_step=n_step,
            **kwargs,
        )
