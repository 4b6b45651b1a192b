"""Two Q-learners that judge each other's choices."""

import torch
from torch import Tensor

from lit_drl.algorithms.dqn import DQN
from lit_drl.data.minibatches import Minibatch, split
from lit_drl.errors import ConfigError
from lit_drl.networks.q_network import QNetwork


class TwinDQN(DQN):
    """Twin DQN: each of two learners evaluates the action that the other one chooses.

    They share one replay and draw a minibatch each. The first one acts.
    """

    learners = 2
    twin: QNetwork
    twin_target: QNetwork | None

    def build_networks(self, atoms: int | None) -> None:
        if self.is_double:
            raise ConfigError(
                "TwinDQN cannot be double: its twin already chooses the next action. Use "
                "DQN with double, or leave double off."
            )
        with self.building_networks():
            self.network, self.target = self.network_and_target(atoms)
            self.twin, self.twin_target = self.network_and_target(atoms, copy_encoder=True)

    def targets(self, batch: Minibatch) -> Tensor:
        own_batch, twin_batch = split(batch, self.batch_size)
        own, twin = self.target or self.network, self.twin_target or self.twin
        return torch.cat(
            [
                self.crossed_targets(own_batch, chooser=twin, evaluator=own),
                self.crossed_targets(twin_batch, chooser=own, evaluator=twin),
            ]
        )

    def loss(self, minibatch: Minibatch) -> Tensor:
        own_batch, twin_batch = split(minibatch, self.batch_size)
        return self.loss_of(self.network, own_batch) + self.loss_of(self.twin, twin_batch)

    def move_target(self) -> None:
        super().move_target()
        assert self.twin_target is not None
        self.twin_target.follow(self.twin, self.target_tau)
