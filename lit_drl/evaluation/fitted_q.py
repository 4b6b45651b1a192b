"""Fitted Q evaluation (Le, Voloshin and Yue, 2019), and a model of the logged policy."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor, nn

from lit_drl.data.dataset_statistics import measure
from lit_drl.data.dataset_storage import BYTES_AT_ONCE, DatasetTransitions, StepStorage
from lit_drl.data.minibatches import Minibatch, split
from lit_drl.errors import ConfigError
from lit_drl.functional.td import td_target
from lit_drl.networks.data_policy import DataCritics, DataPolicy
from lit_drl.networks.encoders import Architecture
from lit_drl.networks.inputs import Preprocessing
from lit_drl.networks.seeding import SeededWeights
from lit_drl.networks.structure import frozen_copy

BATCH_SIZE = 256
HIDDEN_SIZES = (128, 128)
LEARNING_RATE = 2e-3  # it falls to 0
TAU = 0.1  # the Polyak coefficient. An update carries values this fraction of one step further
NextActions = Callable[[np.ndarray, Minibatch], Tensor]
"""The policy's actions in the next observations of the transitions with these indices."""


def fit_q_function(
    data: DatasetTransitions,
    next_actions: NextActions,
    updates: int,
    seed: int,
    device: torch.device,
) -> Callable[[Tensor, Tensor], Tensor]:
    """The discounted return of an action, if `next_actions` follow it."""
    with SeededWeights(seed):
        online = DataCritics(_architecture(data), data.dataset.spaces.action, critics=1)
    measure(data, [online.to(device)])
    online.head.weight.detach().zero_()
    online.head.bias.detach().zero_()
    target, (origin, unit, lowest, highest) = frozen_copy(online), _range_of_values(data)

    def q_value(network: DataCritics, observation: Tensor, action: Tensor) -> Tensor:
        return origin + unit * network.values(observation, action)[0]

    def loss(minibatch: Minibatch) -> Tensor:
        with torch.no_grad():
            for own, new in zip(target.parameters(), online.parameters(), strict=True):
                own.lerp_(new, TAU)
            following = q_value(target, minibatch["next_observation"], minibatch["next_action"])
            # Outside the data, errors can feed on each other. No true value lies past these.
            following = following.clamp(lowest, highest)
            wanted = td_target(minibatch["reward"], minibatch["discount"], following)
        value = q_value(online, minibatch["observation"], minibatch["action"])
        return ((value - wanted) / unit).square().mean()

    _minimize(loss, online, _minibatches(data, updates, seed, device, next_actions), updates)
    return lambda *pair: q_value(online, *pair).clamp(lowest, highest)


def fit_logged_policy(data: StepStorage, updates: int, device: torch.device) -> DataPolicy:
    with SeededWeights(0):
        policy = DataPolicy(_architecture(data), data.dataset.spaces.action)
    measure(data, [policy.to(device)])

    def loss(minibatch: Minibatch) -> Tensor:
        actions = policy(minibatch["observation"], minibatch.get("action_mask"))
        return -actions.log_prob(minibatch["action"]).mean()

    _minimize(loss, policy, _minibatches(data, updates, 0, device), updates)
    return policy


def _range_of_values(data: DatasetTransitions) -> tuple[float, float, float, float]:
    """The best constant value, the scale of the departures from it, the lowest and the highest."""
    rewards, gamma = data.rewards().astype(np.float64), data.gamma
    ending = 1 - gamma * (1 - data.dataset.terminated.sum() / len(data))  # at each step, on average
    if not ending:
        raise ConfigError(
            f"No episode of {data.dataset.name} terminates, so with gamma=1 its returns have no "
            "end. Give a lower gamma."
        )
    origin = rewards.mean() / ending
    # One reward's spread, summed over the horizon, and the value that is lost at a termination.
    unit = np.sqrt(rewards.var() / ending + origin**2 * data.dataset.terminated.mean() / 10)
    horizon = 1 / (1 - gamma) if gamma < 1 else 1e9
    lowest, highest = min(rewards.min(), 0) * horizon, max(rewards.max(), 0) * horizon
    return float(origin), float(unit or abs(origin) or 1), float(lowest), float(highest)


def _architecture(data: StepStorage) -> Architecture:
    layout = data.dataset.spaces.observation
    return Architecture(layout, None, HIDDEN_SIZES, "relu", False, Preprocessing(normalize=True))


def _minibatches(
    data: StepStorage,
    count: int,
    seed: int,
    device: torch.device,
    next_actions: NextActions | None = None,
) -> Iterator[Minibatch]:
    rng, nbytes = np.random.default_rng(seed), data.dataset.spaces.observation.nbytes
    at_once = min(100, max(1, BYTES_AT_ONCE // (BATCH_SIZE * nbytes)))
    for done in range(0, count, at_once):
        index = rng.integers(len(data), size=min(at_once, count - done) * BATCH_SIZE)
        batch = dict(data.get(index).items())
        if next_actions is not None:
            batch["next_action"] = next_actions(index, batch)
        yield from split({key: column.to(device) for key, column in batch.items()}, BATCH_SIZE)


def _minimize(
    loss: Callable[[Minibatch], Tensor],
    network: nn.Module,
    minibatches: Iterator[Minibatch],
    updates: int,
) -> None:
    can_fuse = next(network.parameters()).device.type in ("cpu", "cuda")
    optimizer = torch.optim.Adam(network.parameters(), fused=can_fuse)
    for done, minibatch in enumerate(minibatches):
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - done / updates)
        optimizer.zero_grad()
        with torch.enable_grad():
            loss(minibatch).backward()
        optimizer.step()
