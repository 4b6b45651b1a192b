"""Two Q-learners that judge each other's choices."""

import torch
from torch import Tensor

from lit_drl.algorithms.dqn import DQN
from lit_drl.data.minibatches import Minibatch, split
from lit_drl.errors import ConfigError
from lit_drl.networks.q_network import QNetwork
from lit_drl.training.deep import Scalars
from lit_drl.training.optimization.graph import Extras


class TwinDQN(DQN):
    """Twin DQN: each of two learners evaluates the action that the other one chooses.

    They share one replay and draw a minibatch each. The first one acts.
    """

    minibatches_per_update = 2
    twin: QNetwork
    twin_target: QNetwork | None

    def loss(
        self, minibatch: Minibatch, scalars: Scalars, noise: Tensor | None
    ) -> tuple[Tensor, Extras]:
        own = self.network if self.target is None else self.target
        twin = self.twin if self.twin_target is None else self.twin_target
        batches = split(minibatch, self.batch_size)
        noises = [None] * 2 if noise is None else noise.unbind()
        loss, extras = self.td_loss((own, twin, self.network), batches[0], scalars, noises[0])
        twin_loss, twin_extras = self.td_loss(
            (twin, own, self.twin), batches[1], scalars, noises[1]
        )
        return loss + twin_loss, {key: torch.cat([extras[key], twin_extras[key]]) for key in extras}

    def build_networks(self, atoms: int | None) -> None:
        if self.is_double:
            raise ConfigError(
                "TwinDQN cannot be double: its twin already chooses the next action. Use "
                "DQN with double, or leave double off."
            )
        with self.building_networks():
            self.network = self.new_network(atoms)
            self.target_networks.add("target", leader="network")
            self.twin = self.new_network(atoms, copy_encoder=True)
            self.target_networks.add("twin_target", leader="twin")

    def trained_networks(self) -> list[QNetwork]:
        return [self.network, self.twin]
