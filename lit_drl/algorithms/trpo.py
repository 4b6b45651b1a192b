"""Trust-region policy optimisation."""

from typing import Any

import torch
from torch import Tensor

from lit_drl import checks
from lit_drl.algorithms.trust_region import TrustRegion
from lit_drl.data.minibatches import Minibatch
from lit_drl.envs.source import Env


class TRPO(TrustRegion):
    """TRPO: the natural-gradient step, shortened until it truly helps and truly keeps to max_kl.

    Args:
        line_search_steps: Step lengths to try before leaving the policy as it was.
        line_search_shrink: Each is this fraction of the one before.
    """

    def __init__(
        self,
        env: Env,
        *,
        line_search_steps: int = 10,
        line_search_shrink: float = 0.8,
        **kwargs: Any,
    ) -> None:
        super().__init__(env, **kwargs)
        self.line_search_steps = checks.count("line_search_steps", line_search_steps)
        self.line_search_shrink = checks.positive("line_search_shrink", line_search_shrink, 1)

    def take_step(self, step: Tensor, batch: Minibatch, objective: Tensor) -> None:
        weights = self.actor_parameters()
        originals = [weight.clone() for weight in weights]
        for attempt in range(self.line_search_steps):
            fraction = self.line_search_shrink**attempt
            self.move_actor(fraction * step)
            policy = self.policy_on(batch)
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
