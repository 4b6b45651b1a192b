"""Trust-region policy optimisation."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from lit_drl import checks
from lit_drl.algorithms.npg import NPG
from lit_drl.data.minibatches import Minibatch
from lit_drl.settings.declare import Setting, absent, setting


class TRPO(NPG):
    """Trust-region policy optimisation: NPG's step, shortened by a backtracking line search.

    Schulman et al., "Trust region policy optimization" (2015).
    """

    line_search_steps: Setting[int] = setting(
        "Step lengths to try before leaving the policy as it was.", default=10
    )
    line_search_shrink: Setting[float] = setting(
        "Each step length is this fraction of the one before.",
        default=0.8,
        check=partial(checks.positive, high=1),
    )
    fisher: Setting[Any] = absent("cg")

    def take_step(self, step: Tensor, batch: Minibatch, objective: Tensor) -> None:
        weights = self.actor_parameters()
        originals = [weight.clone() for weight in weights]
        for attempt in range(self.line_search_steps):
            fraction = self.line_search_shrink**attempt
            self.move_actor(fraction * step)
            policy = self.network.policy_of(batch)
            outcome = [self.objective(policy, batch), policy.kl_from(batch["policy"]).mean()]
            new_objective, kl = self.ranks.mean(torch.stack(outcome))
            if (new_objective > objective) & (kl <= self.max_kl):
                break
            for weight, original in zip(weights, originals, strict=True):
                weight.copy_(original)
        else:
            fraction, kl = 0.0, torch.zeros_like(objective)
        self.record("policy/kl", kl)
        self.record("policy/step_fraction", fraction)
