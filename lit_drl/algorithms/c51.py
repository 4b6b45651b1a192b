"""Categorical DQN."""

from collections.abc import Sequence
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor

from lit_drl import checks
from lit_drl.algorithms.value_based import ValueBased
from lit_drl.envs.source import Env
from lit_drl.errors import ConfigError
from lit_drl.functional.distributional import categorical_loss, project
from lit_drl.functional.td import td_target
from lit_drl.training.optimization.graph import Extras
from lit_drl.training.return_range import Edges, likely_return_range


class C51(ValueBased):
    """Categorical DQN: learn the return's probabilities on a fixed grid of atoms.

    Args:
        num_atoms: The size of the grid.
        v_min: Its lowest return. Default: estimated from a little random play.
        v_max: Its highest return. Default: likewise.
    """

    support: Tensor

    def __init__(
        self,
        env: Env,
        *,
        num_atoms: int = 51,
        v_min: float | None = None,
        v_max: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(env, **kwargs)
        atoms = checks.count("num_atoms", num_atoms, 2)
        if v_min is None or v_max is None:
            low, high = likely_return_range(self.source, self.spaces, self.gamma)
            v_min, v_max = checks.default(v_min, low), checks.default(v_max, high)
        self.v_min, self.v_max = checks.number("v_min", v_min), checks.number("v_max", v_max)
        if self.v_min >= self.v_max:
            raise ConfigError(f"v_min ({v_min:g}) must be less than v_max ({v_max:g}).")
        self.settle_arguments(v_min=self.v_min, v_max=self.v_max)
        support = torch.linspace(self.v_min, self.v_max, atoms)
        self.register_buffer("support", support, persistent=False)
        self._edges = Edges(self.v_min, self.v_max)
        self.build_networks(atoms)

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
        self._edges.check_rewards(self.loader.latest["reward"])
        super().learn(batch)

    def diagnose(self, batch: TensorDict, outcomes: Sequence[Extras]) -> None:
        super().diagnose(batch, outcomes)
        values = td_target(batch["reward"][:, None], batch["discount"][:, None], self.support)
        probabilities = torch.cat([extras["next_output"] for extras in outcomes]).softmax(-1)
        mass = self._edges.check_targets(values, probabilities, len(outcomes))
        self.record("q/clamped_mass", mass)
