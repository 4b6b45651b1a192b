"""Signs of a log that is valid, and yet was probably recorded or read wrongly."""

from collections.abc import Iterator

import numpy as np

from lit_drl.datasets.dataset import OfflineDataset
from lit_drl.datasets.inference import value_range
from lit_drl.datasets.mapping import chunks
from lit_drl.datasets.messages import KeyPath, subscripts

FEWEST_EPISODES = 3  # before what they all share means something
MOST_SAMPLES, MOST_FEATURES = 8000, 64
SAMPLES_PER_WEIGHT = 10
_LATE = (
    "The reward may be logged one row late. If so, give reward_is_late=True to from_table, or "
    "shift the array."
)


def suspicions(dataset: OfflineDataset) -> Iterator[str]:
    for find in (_of_endings, _of_actions, _of_leaks, _of_rewards):
        yield from find(dataset)


def action_counts(dataset: OfflineDataset) -> list[np.ndarray]:
    """For each dimension of a discrete action, how often each choice was taken."""
    layout = dataset.spaces.action
    counts = [np.zeros(size, np.int64) for size in layout.sizes]
    for _, chunk in chunks(dataset.decoded_actions()):
        for own, column, low in zip(counts, chunk.T, layout.low, strict=False):
            own += np.bincount(column.astype(np.int64) - low, minlength=len(own))
    return counts


def _of_endings(dataset: OfflineDataset) -> Iterator[str]:
    lengths = np.diff(dataset.episode_starts)
    longest = lengths.max()
    if dataset.num_episodes == 1:
        yield "All steps are one episode. If the system was ever reset, mark where."
    at_the_limit = np.count_nonzero(dataset.terminated & (lengths == longest))
    is_common = at_the_limit >= max(FEWEST_EPISODES, dataset.num_episodes / 5)
    if is_common and longest >= 10 and dataset.terminated[lengths == longest].all():
        yield (
            f"{at_the_limit:,} episodes terminate after exactly {longest:,} steps, and none is "
            "longer. If that is a time limit, mark them as truncated: a termination says that no "
            "reward could follow."
        )


def _of_actions(dataset: OfflineDataset) -> Iterator[str]:
    layout = dataset.spaces.action
    low, high = value_range(dataset.decoded_actions())
    counts, names = action_counts(dataset), layout.dimension_names
    for at in range(len(low)):
        name = "The action" if len(low) == 1 else f"Action {names[at]}"
        if low[at] == high[at]:
            yield f"{name} is always {low[at]:g}, so the data cannot show what another would do."
        elif at < len(counts) and not counts[at].all():
            never = (np.flatnonzero(counts[at] == 0) + layout.low[at]).tolist()
            listed = ", ".join(map(str, never[:10])) + f" and {len(never) - 10} more" * (
                len(never) > 10
            )
            yield f"{name} is never {listed}, so the data cannot show what that would do."


def _of_leaks(dataset: OfflineDataset) -> Iterator[str]:
    index = _sample(np.arange(len(dataset)))
    actions = dataset.decoded_actions()[index].reshape(len(index), -1).astype(np.float32)
    for path, features in _vectors(dataset, index).items() if len(index) >= 50 else ():
        for action in actions.T[actions.std(0) > 0]:
            for at in np.flatnonzero((features == action[:, None]).all(0)):
                yield (
                    f"Feature [{at}] of the observation{subscripts(path)} always equals the "
                    "action. If it was logged after the action, a policy learns to copy it."
                )


def _of_rewards(dataset: OfflineDataset) -> Iterator[str]:
    if not dataset.has_rewards:
        return
    rewards = dataset.rewards
    if not rewards.any():
        yield "Every reward is 0, so no action looks better than another."
    elif (
        dataset.num_episodes >= FEWEST_EPISODES
        and not rewards[dataset.episode_starts[:-1]].any()
        and np.count_nonzero(rewards) > 0.9 * (len(rewards) - dataset.num_episodes)
        and len(rewards) >= 3 * dataset.num_episodes
    ):
        yield f"Each episode's first reward is 0, and hardly any other is. {_LATE}"
    elif _follows_the_step_before(dataset):
        yield f"The step before predicts a reward far better than its own step does. {_LATE}"


def _follows_the_step_before(dataset: OfflineDataset) -> bool:
    """Compares two regressions of the reward, on its own transition and on the one before."""
    is_inner = np.ones(len(dataset), bool)
    is_inner[dataset.episode_starts[:-1]] = is_inner[dataset.steps.last_steps] = False
    index = _sample(np.flatnonzero(is_inner))
    if len(index) < SAMPLES_PER_WEIGHT:
        return False
    rewards = dataset.rewards[index].astype(np.float64)
    own, before = _transitions(dataset, index), _transitions(dataset, index - 1)
    if len(index) < SAMPLES_PER_WEIGHT * own.shape[1] or rewards.min() == rewards.max():
        return False
    error, error_before = (_unexplained(features, rewards) for features in (own, before))
    return error > 1e-6 and error_before < min(0.5, error / 2)


def _sample(index: np.ndarray) -> np.ndarray:
    if len(index) <= MOST_SAMPLES:
        return index
    return np.sort(np.random.default_rng(0).choice(index, MOST_SAMPLES, replace=False))


def _vectors(dataset: OfflineDataset, index: np.ndarray) -> dict[KeyPath, np.ndarray]:
    return {
        part.path: dataset.steps.observations[part.path][index]
        .reshape(len(index), -1)
        .astype(np.float32)
        for part in dataset.spaces.observation.parts
        if part.kind != "image" and part.item is part  # slots are no features
    }


def _transitions(dataset: OfflineDataset, index: np.ndarray) -> np.ndarray:
    """Features of the observation, the action and the next observation, for a regression."""
    actions = dataset.decoded_actions()[index].reshape(len(index), -1)
    groups = [actions, *_vectors(dataset, index).values(), *_vectors(dataset, index + 1).values()]
    values = np.concatenate([group[:, :MOST_FEATURES] for group in groups], 1, dtype=np.float64)
    values = (values - values.mean(0)) / np.where(values.std(0), values.std(0), 1)
    return np.concatenate([np.ones((len(index), 1)), values, values**2, np.abs(values)], 1)


def _unexplained(features: np.ndarray, target: np.ndarray) -> float:
    """The share of the variance that least squares leaves."""
    weights = np.linalg.lstsq(features, target)[0]
    return float(np.var(target - features @ weights) / np.var(target))
