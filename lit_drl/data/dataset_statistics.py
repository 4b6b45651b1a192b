"""The statistics of a dataset's observations, actions and rewards."""

from collections.abc import Iterable
from typing import Any

import torch

from lit_drl.data.dataset_storage import DatasetTransitions, StepStorage
from lit_drl.networks.inputs import inputs_of
from lit_drl.networks.modes import device_of
from lit_drl.networks.normalization import RewardScale
from lit_drl.ranks import Ranks

MOST_BYTES = 2**28  # of observations. A larger dataset is sampled
_ALONE = Ranks().mean  # every rank has the whole dataset


def measure(storage: StepStorage, networks: Iterable[Any]) -> None:
    """Add the data to the networks' statistics of observations, and to any of actions."""
    inputs = [each for network in networks for each in inputs_of(network) if each.normalizers()]
    # A head that has been trained is tied to the scale of its actions.
    found = (getattr(network, "action_moments", None) for network in networks)
    of_actions = [moments for moments in found if moments is not None and not moments.count]
    for chunk in storage.chunks(MOST_BYTES) if inputs or of_actions else ():
        for each in inputs:
            each.update_statistics(chunk["observation"].to(device_of(each)), _ALONE)
        for moments in of_actions:
            _, of_boxes = storage.dataset.spaces.action.split(chunk["action"])
            moments.update(of_boxes.to(device_of(moments)), _ALONE)


def measure_rewards(storage: DatasetTransitions, scale: RewardScale) -> None:
    scale.update(torch.tensor(storage.rewards()).to(device_of(scale)), _ALONE)
