"""Categorical DQN."""

from collections.abc import Sequence
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor

from lit_drl import checks
from lit_drl.algorithms.value_based import ValueBased
from lit_drl.errors import ConfigError
from lit_drl.functional.distributional import categorical_loss, project
from lit_drl.functional.td import td_target
from lit_drl.settings.declare import Auto, Derived, Setting, When, setting
from lit_drl.settings.resolve import Settings
from lit_drl.training.optimization.graph import Extras
from lit_drl.training.return_range import PAPER_RANGE, Edges, likely_return_range

_EDGES = "v_min", "v_max"
_GUESSED = "estimated from a little random play"


class C51(ValueBased):
    """Categorical DQN: learn the return's probabilities on a fixed support of atoms.

    Bellemare, Dabney and Munos, "A distributional perspective on reinforcement learning" (2017).
    """

    num_atoms: Setting[int] = setting("Atoms in the support.", default=51, low=2, when=When.NEVER)
    v_min: Auto[float] = setting(
        "The lowest return in the support.",
        default=Derived(_GUESSED, lambda settings: settings.once(likely_return_range)[0]),
        check=checks.number,
        when=When.NEVER,
    )
    v_max: Auto[float] = setting(
        "The highest return in the support.",
        default=Derived(_GUESSED, lambda settings: settings.once(likely_return_range)[1]),
        check=checks.number,
        when=When.NEVER,
    )

    def outputs_per_action(self) -> int:
        return self.num_atoms

    def return_distribution(self, observation: Any) -> tuple[Tensor, Tensor]:
        """Values and probabilities, each [actions, atoms], for one raw observation."""
        probabilities = self.output_for(observation).softmax(-1)
        return self.support.expand_as(probabilities).clone(), probabilities

    def expected_values(self, output: Tensor) -> Tensor:
        return (output.softmax(-1) * self.support).sum(-1)

    def bootstrap(self, reward: Tensor, discount: Tensor, next_output: Tensor) -> Tensor:
        values = td_target(reward[:, None], discount[:, None], self.support)
        return project(values, next_output.softmax(-1), self.v_min, self.v_max)

    def errors(self, output: Tensor, target: Tensor) -> Tensor:
        return categorical_loss(output, target)

    def learn(self, batch: TensorDict) -> None:
        rewards = self.loader.latest["reward"]
        if self._awaits_a_reward:
            drawn = batch["reward"].abs().max().item() if self.hindsight and len(batch) else 0
            self._scale_support(max(self.ranks.gather(max(drawn, abs(rewards).max().item()))))
        self._edges.check_rewards(rewards)
        super().learn(batch)

    def diagnose(self, batch: TensorDict, outcomes: Sequence[Extras]) -> None:
        super().diagnose(batch, outcomes)
        values = td_target(batch["reward"][:, None], batch["discount"][:, None], self.support)
        probabilities = torch.cat([extras["_next_output"] for extras in outcomes]).softmax(-1)
        mass = self._edges.check_targets(values, probabilities, len(outcomes))
        self.record("q/clamped_mass", mass)

    def _scale_support(self, reward: float) -> None:
        """All that has been learnt so far is a return of 0, which is the same on any scale."""
        if reward:
            self._awaits_a_reward = False
            for name, edge in zip(_EDGES, PAPER_RANGE, strict=True):
                self._settings.overrule(name, float(f"{edge * reward:.4g}"))
            self._take(self._settings, _EDGES)
            self._make_support()

    def start_rank_state(self) -> None:
        is_guessed = not self._arguments.explicit.keys() & _EDGES
        found_no_reward = is_guessed and (self.v_min, self.v_max) == PAPER_RANGE
        self._awaits_a_reward = found_no_reward and self.normalize_rewards and not self.timesteps

    def rank_state(self) -> dict[str, Any]:
        return {"awaits_a_reward": self._awaits_a_reward}

    def load_rank_state(self, state: dict[str, Any]) -> None:
        self._awaits_a_reward = state.get("awaits_a_reward", False)

    @classmethod
    def _check_settings(cls, settings: Settings) -> None:
        super()._check_settings(settings)
        if (low := settings.v_min) >= (high := settings.v_max):
            raise ConfigError(f"v_min ({low:g}) must be less than v_max ({high:g}).")

    def _build_networks(self) -> None:
        super()._build_networks()
        self.reward_moments = None  # the support is in the env's units, and logits have none
        self._make_support()

    def _make_support(self) -> None:
        self.support: Tensor
        support = torch.linspace(self.v_min, self.v_max, self.num_atoms).to(self.device)
        self.register_buffer("support", support, persistent=False)
        self._edges = Edges(self.v_min, self.v_max)
