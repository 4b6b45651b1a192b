"""Rainbow."""

from lit_drl.algorithms.c51 import C51
from lit_drl.settings.declare import Auto, Defaults, Derived, When, setting
from lit_drl.training.replay_settings import n_steps


class Rainbow(C51):
    """Rainbow: C51 with every extension on. Turn any of them off for an ablation.

    Hessel et al., "Rainbow: combining improvements in deep reinforcement learning" (2018).
    """

    noisy: Auto[bool] = setting(
        "NoisyNet exploration: linear layers with learned noise. None: only if noise or "
        "noise_sigma is given.",
        default=True,
        if_auto=Derived("", lambda s: bool(s.arguments.explicit.keys() & {"noise", "noise_sigma"})),
        when=When.NEVER,
    )
    defaults = Defaults(double=True, dueling=True, prioritized=True, n_step=n_steps(5, 3))
