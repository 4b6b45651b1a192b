"""Behaviour cloning."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lit_drl import checks
from lit_drl.acting.agent import action_probabilities
from lit_drl.algorithms.offline import Offline
from lit_drl.data.minibatches import Minibatch
from lit_drl.networks.data_policy import DataPolicy
from lit_drl.settings.declare import Auto, Derived, Setting, When, absent, setting
from lit_drl.training.dataset_experience import Steps
from lit_drl.training.optimization.graph import Extras, Scalars


class BC(Offline):
    """Behaviour cloning: maximise the likelihood of the dataset's actions. It needs no rewards.

    Pomerleau, "ALVINN: an autonomous land vehicle in a neural network" (1988).
    """

    best_fraction: Setting[float] = setting(
        "Learn only from this fraction of the episodes, those with the highest returns.",
        default=1.0,
        check=lambda name, value: checks.positive(name, value, 1),
        when=When.BEFORE_TRAINING,
    )
    validation_fraction: Auto[float] = setting(
        "The fraction of those episodes that is held out, to give val/loss.",
        default=Derived("0.1, so none of fewer than 10 episodes", lambda _: 0.1, is_stored=False),
        high=0.9,
        when=When.BEFORE_TRAINING,
    )
    gamma: Setting[float] = absent(0.99)
    normalize_rewards: Setting[bool] = absent(False)
    experience_kind = Steps
    target_update_interval = None

    def loss(self, minibatch: Minibatch, scalars: Scalars) -> tuple[Tensor, Extras]:
        policy = self.actor(minibatch["observation"], minibatch.get("action_mask"))
        return -policy.log_prob(minibatch["action"]).mean(), {"policy/entropy": policy.entropy()}

    @property
    def _validates(self) -> bool:
        return super()._validates or self.experience.held_out() is not None

    def _scores(self, prefix: str, stream: list[int]) -> dict[str, float]:
        """With the loss on the held-out episodes."""
        held_out = self.experience.held_out()
        is_played = held_out is None or self.eval_episodes
        scores = super()._scores(prefix, stream) if is_played else {}
        if held_out is not None:
            total = torch.zeros((), device=self.device)
            with self.evaluating():
                for chunk in held_out.chunks():
                    chunk = {key: column.to(self.device) for key, column in chunk.items()}
                    total += self.loss(chunk, self.scalars())[0] * len(chunk["action"])
            scores[f"{prefix}/loss"] = float(total) / len(held_out)
        return scores

    def choose_action(
        self, observation: Tensor, action_mask: Tensor | None, rng: np.random.Generator | None
    ) -> Tensor:
        policy = self.actor(observation, action_mask)
        return policy.mode() if rng is None else policy.sample(rng)

    def action_probabilities(self, observation: Any, action_mask: Any = None) -> Any:
        """The probability of each discrete action, as a policy gradient gives it."""
        return action_probabilities(self, self.actor, observation, action_mask)

    def _build_networks(self) -> None:
        super()._build_networks()
        self.actor = DataPolicy(self.architecture, self.spaces.action)

    def trained_networks(self) -> list[Any]:
        return [self.actor]
