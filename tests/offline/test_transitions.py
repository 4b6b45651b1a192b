"""What a minibatch from a dataset holds, alone and beside a replay buffer."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lit_drl
from lit_drl import OfflineDataset
from lit_drl.data.dataset_storage import DatasetTransitions
from lit_drl.errors import ConfigError
from tests.helpers import CONTINUOUS, VALUE_BASED, Batches, fit, random_log, small
from tests.tiny_envs import Counter

EPISODES = st.lists(st.tuples(st.integers(1, 5), st.booleans()), min_size=1, max_size=5)
MARK = 1e7  # no env here shows this


@given(EPISODES, st.integers(1, 4), st.booleans())
def test_n_step_transitions_against_a_loop(episodes, n_step, has_finals):
    rows, expected = [], []
    for length, terminates in [*episodes, (2, True)]:
        start, usable = len(rows), length if terminates or has_finals else length - 1
        for step in range(length):
            is_last = step == length - 1
            following = -1 - start if is_last else start + step + 1
            rows.append(
                (start + step, is_last and terminates, is_last and not terminates, following)
            )
        for step in range(usable):
            window = range(start + step, start + min(step + n_step, usable))
            reward = sum(0.5**ahead * index**2 for ahead, index in enumerate(window))
            discount = 0 if rows[window[-1]][1] else 0.5 ** len(window)
            expected.append((start + step, reward, discount, discount * rows[window[-1]][3]))
    index, terminations, truncations, following = map(np.array, zip(*rows, strict=True))
    dataset = OfflineDataset.from_arrays(
        index[:, None] * 1.0,
        index % 2,
        index**2,
        terminations,
        truncations,
        next_observations=following[:, None] * 1.0 if has_finals else None,
    )
    storage = DatasetTransitions(dataset, 0.5, n_step)
    got = storage.get(np.arange(len(storage)))
    bootstrap = got["discount"] * got["next_observation"][:, 0]
    found = torch.stack([got["observation"][:, 0], got["reward"], got["discount"], bootstrap], 1)
    np.testing.assert_allclose(found, expected)
    np.testing.assert_array_equal(dataset.rewards, index**2)


def marked(name):
    """Two steps that pay 3 each, and then terminate."""
    actions = np.float32([[0.5], [0.5]]) if name in CONTINUOUS else [1, 1]
    return OfflineDataset.from_arrays(np.full((2, 4), MARK), actions, [3, 3], [False, True])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", VALUE_BASED + CONTINUOUS)
def test_demonstrations_fill_their_fraction_of_each_minibatch(name):
    arguments = {"demonstration_fraction": 0.25, "n_step": 2, "gamma": 0.5, "total_timesteps": 48}
    model = fit(
        small(name, demonstrations=marked(name), **arguments), callbacks=[seen := Batches()]
    )
    batch = torch.cat([each for each in seen.seen if len(each)])
    is_shown = batch["observation"][:, 0] == MARK
    assert (is_shown.view(-1, model.batch_size).sum(1) == 2).all()
    assert set(batch["reward"][is_shown].tolist()) == {3.0, 4.5}
    assert not batch["discount"][is_shown].any()


def test_demonstrations_keep_out_of_the_priorities():
    model = small("DQN", demonstrations=marked("DQN"), prioritized=True, buffer_size=1000)
    fit(model, callbacks=[seen := Batches()])
    leaves, stored = model.loader.sampler.tree.leaves, len(model.loader.storage)
    assert np.count_nonzero(leaves) == np.count_nonzero(leaves[:stored]) == stored
    first = next(each for each in seen.seen if len(each))
    assert first["priority"].tolist() == [1.0] * len(first)  # the mean, as of every new transition


def test_the_first_statistics_and_the_support_cover_the_demonstrations():
    shown = OfflineDataset.from_arrays(np.full((2, 2), 5.0), [0, 1], [0, 900], [False, True])
    model = fit(small("DQN", Counter, demonstrations=shown, total_timesteps=8))
    assert model.reward_moments.peak == 900
    assert model.network.inputs.parts[0].moments.count == 2 + 8
    assert lit_drl.C51(Counter, demonstrations=shown).v_max >= 900


def test_demonstrations_that_do_not_fit_are_refused_at_once():
    with pytest.raises(ConfigError, match="has no rewards"):
        small("DQN", demonstrations=OfflineDataset.from_arrays(np.ones((2, 4)), [0, 1]))
    with pytest.raises(ConfigError, match="CartPole"):
        small("DQN", demonstrations=random_log("Acrobot-v1"))
    with pytest.raises(ConfigError, match="no effect without demonstrations"):
        small("DQN", demonstration_fraction=0.1)
