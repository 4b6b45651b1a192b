"""Flat arrays as episodes, in the terms of their own spaces or of an env's."""

import copy
import pickle

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Tuple

from lit_drl.datasets.dataset import OfflineDataset
from lit_drl.datasets.messages import DatasetWarning
from lit_drl.errors import ConfigError
from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.description import Spaces
from lit_drl.spaces.observations import ObservationLayout
from tests.datasets.logs import contents

pytestmark = pytest.mark.filterwarnings("error::lit_drl.datasets.messages.DatasetWarning")

X = np.arange(5.0)[:, None]


def make(**arguments):
    return OfflineDataset.from_arrays(**{"observations": X, "actions": [0, 1, 1, 0, 1]} | arguments)


def spaces_of(observation, action, has_masks=False):
    return Spaces(ObservationLayout.of(observation), ActionLayout.of(action), has_masks)


def test_no_transition_spans_two_episodes():
    dataset = make(
        rewards=torch.arange(5), terminations=[0, 1, 0, 0, 0], truncations=[0, 1, 1, 0, 0]
    )
    found = contents(dataset)
    assert found["episode_starts"] == [0, 2, 3, 5]
    assert found["terminated"] == [True, False, False]
    assert found["next_observations"] == [[1], [1], [2], [4], [4]]
    assert not dataset.has_final_observation.any()
    assert dataset.returns.tolist() == [1, 2, 7]


def test_next_observations_give_final_ones_and_show_an_unmarked_ending():
    with pytest.warns(DatasetWarning, match="next_observations, row 2, column 0 is not the next"):
        dataset = make(next_observations=[[1], [2], [9], [4], [8]])
    assert contents(dataset)["next_observations"] == [[1], [2], [9], [4], [8]]
    assert dataset.episode_starts.tolist() == [0, 3, 5]
    assert dataset.has_final_observation.all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observations": [[0, 1]] * 3 + [[2, None]] * 2}, "observations, row 3, column 1 is nan"),
        ({"observations": {"a": X, "b": X * 1e39}}, r"observations\['b'\], row 1, column 0"),
        ({"observations": np.zeros((6, 1))}, "6 rows, but actions has 5.*next_observations"),
        ({"observations": [[1], [2, 3]]}, "must be an array of numbers"),
        ({"rewards": [0, 0, np.inf, 0, 0]}, "rewards, row 2 is inf"),
        ({"rewards": np.zeros((5, 2))}, "one value a step"),
        ({"terminations": [0, 0.5, 0, 0, 0]}, "terminations, row 1 is 0.5"),
        ({"action_space": Discrete(2, start=1)}, "actions, row 0, column 0 is 0"),
        ({"action_space": Box(0, 0.5, (1,))}, "actions, row 1, column 0 is 1.*clip_actions"),
        ({"action_space": Box(0, 1, (2,))}, r"has the shape \(\) a step"),
        ({"action_space": "Discrete(2)"}, "must be a Gymnasium space"),
        ({"observation_space": Discrete(4)}, "observations, row 4, column 0 is 4"),
        ({"observation_space": Dict(a=Box(0, 9, (1,)))}, r"one array, but their space has \['a'\]"),
        ({"action_masks": np.ones((5, 3)), "action_space": Discrete(2)}, "3 flags"),
        ({"episode_ids": [1, 1, 2, 1, 1]}, "episode_ids, row 3 returns to episode 1"),
        ({"episode_ids": [1] * 5, "terminations": [0, 1, 0, 0, 0]}, "row 1 ends episode 1"),
        ({"observations": [], "actions": []}, "has no steps"),
    ],
)
def test_a_fault_is_named(arguments, message):
    with pytest.raises(ConfigError, match=message):
        make(**arguments)


def test_lists_and_tuples_of_steps_as_a_loop_collects_them():
    assert contents(make(observations=tuple(X))) == contents(make())
    rows = [{"x": x, "action_mask": [True, True, False]} for x in X]
    dataset = make(observations=rows)
    assert dataset.steps.observations["x",].tolist() == X.tolist()
    assert contents(dataset)["masks"] == [[True, True, False]] * 5
    space = Tuple([Box(0, 9, (1,)), Discrete(2)])
    by_step = make(observations=[(x, 1) for x in X], observation_space=space)
    assert contents(by_step) == contents(make(observations=(X, [1] * 5), observation_space=space))


def test_actions_are_scaled_by_their_bounds():
    actions = [[10, 0], [20, 0], [15, 4], [10, 1], [12.5, 2]]
    dataset = make(actions=actions)
    assert dataset.action_space == Box(np.float32([10, 0]), np.float32([20, 4]))
    assert contents(dataset)["actions"] == [[-1, -1], [1, -1], [0, 1], [-1, -0.5], [-0.5, 0]]
    clipped = make(actions=actions, action_space=Box(0, 16, (2,)), clip_actions=True)
    assert contents(clipped)["actions"][:2] == [[0.25, -1], [1, -1]]


def test_whole_numbered_floats_are_amounts_with_a_warning():
    with pytest.warns(DatasetWarning, match="whole numbers, and are taken for Box"):
        assert make(actions=[0.0, 1.0, 2.0, 1.0, 0.0]).action_space == Box(0, 2, (1,))


def test_an_action_that_its_mask_forbids_counts_as_allowed_with_a_warning():
    masks = np.array([[1, 0, 1]] * 5, bool)
    with pytest.warns(DatasetWarning, match="action_masks, row 1, column 1 forbids.* 3 of 5"):
        dataset = make(action_masks=masks)
    assert dataset.masks_at(np.array([0, 1])).tolist() == [[True, False, True], [True] * 3]
    assert not masks[:, 1].any()


def test_inferred_spaces_give_way_to_an_envs():
    dataset = make()
    amounts = dataset.for_spaces(spaces_of(Discrete(9, start=-1), Box(-4, 4, (1,))), "Env")
    assert contents(amounts)["actions"] == [[0], [0.25], [0.25], [0], [0.25]]
    assert contents(amounts)["observations"] == [1, 2, 3, 4, 5]
    assert amounts.action_space == Box(-4, 4, (1,))
    assert amounts.fingerprint == dataset.fingerprint
    masked = dataset.for_spaces(spaces_of(Box(0, 1, (1,)), Discrete(3), has_masks=True), "Env")
    assert contents(masked)["masks"] == contents(masked)["next_masks"] == [[True] * 3] * 5


def test_a_dict_is_matched_by_its_keys_and_not_their_order():
    wanted = spaces_of(Dict([("b", Box(0, 9, (1,))), ("a", Box(-9, 0, (1,)))]), Discrete(2))
    dataset = make(observations={"a": -X, "b": X}).for_spaces(wanted, "Env")
    expected = wanted.observation.encode({"a": -X, "b": X})
    assert contents(dataset)["observations"] == expected.tolist()


@pytest.mark.parametrize(
    ("arguments", "observation", "action", "message"),
    [
        ({}, Box(0, 1, (2,)), Discrete(2), r"the shape \(1,\), and not \(2,\)"),
        ({}, Discrete(3), Discrete(2), "episode 0, step 3, column 0 is 3.*space of Env"),
        ({}, Box(0, 1, (1,)), Box(0.5, 1, (1,)), "actions of episode 0, step 0, column 0 is 0"),
        ({}, Box(0, 1, (1,)), MultiDiscrete([2, 2]), "the actions are Discrete"),
        ({"action_space": Discrete(2)}, Box(0, 1, (1,)), Discrete(3), r"not Discrete\(3\)"),
    ],
)
def test_a_mismatch_with_an_env_is_named(arguments, observation, action, message):
    with pytest.raises(ConfigError, match=message):
        make(**arguments).for_spaces(spaces_of(observation, action), "Env")


def test_mapped_images_are_neither_copied_nor_pickled():
    images = np.random.default_rng(0).integers(256, size=(105, 32, 32, 3), dtype=np.uint8)
    np.save("images.npy", images)
    mapped = np.load("images.npy", mmap_mode="r")[5::2]
    dataset = OfflineDataset.from_arrays(mapped, np.arange(50) % 2)
    pickled = pickle.dumps(dataset)
    assert len(pickled) < mapped.nbytes / 5
    assert np.shares_memory(copy.deepcopy(dataset).steps.observations[()], mapped)
    np.testing.assert_array_equal(pickle.loads(pickled).observations_at(np.arange(50)), mapped)
    assert not dataset.spaces.observation.parts[0].holds_codes
    codes = OfflineDataset.from_arrays(images % 8, np.arange(105) % 2)
    assert codes.spaces.observation.parts[0].holds_codes
