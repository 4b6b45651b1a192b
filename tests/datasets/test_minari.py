"""We read what we and plain Minari save, and plain Minari reads what we save."""

import gc
import json
import pickle
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.vector.utils import concatenate, create_empty_array
from hypothesis import given, settings
from hypothesis import strategies as st
from minari.data_collector import EpisodeBuffer

from lit_drl.datasets.dataset import OfflineDataset
from lit_drl.datasets.messages import DatasetWarning
from lit_drl.datasets.opening import looks_like_dataset, open_dataset
from lit_drl.datasets.plain_spaces import as_space, to_plain
from lit_drl.errors import ConfigError
from lit_drl.spaces.actions import ActionLayout
from tests.datasets.logs import contents, read

pytestmark = pytest.mark.filterwarnings("ignore:`.*` is set to None", "ignore:env_spec is None")

IMAGE = Box(0, 255, (32, 32, 3), np.uint8)
ACTIONS = [
    Discrete(3, start=-1),
    MultiDiscrete([[2, 3], [4, 2]], start=[[1, 0], [0, -2]]),
    MultiBinary(3),
    Box(-2, 6, (2,)),
    Box(0, 9, (), np.int64),
]
OBSERVATIONS = st.recursive(
    st.sampled_from([*ACTIONS, IMAGE, Box(-np.inf, np.inf, (2, 2), np.float64)]),
    lambda inner: st.lists(inner, min_size=1, max_size=2).flatmap(
        lambda parts: st.sampled_from([Tuple(parts), Dict(list(zip("za", parts, strict=False)))])
    ),
    max_leaves=3,
)


@pytest.fixture(autouse=True)
def _own_minari_root(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))


def batch(space, samples):
    return concatenate(space, samples, create_empty_array(space, len(samples)))


@settings(max_examples=20)
@given(
    space=OBSERVATIONS,
    action_space=st.sampled_from(ACTIONS),
    lengths=st.lists(st.integers(1, 3), min_size=1, max_size=3),
    switches=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    seed=st.integers(0, 99),
)
def test_any_dataset_survives_saving(
    tmp_path_factory, space, action_space, lengths, switches, seed
):
    has_finals, has_rewards, has_masks = switches
    rng, steps, layout = np.random.default_rng(seed), sum(lengths), ActionLayout.of(action_space)
    space.seed(seed)
    episodes = [[space.sample() for _ in range(length + 1)] for length in lengths]
    observations = batch(space, [each for episode in episodes for each in episode[:-1]])
    following = batch(space, [each for episode in episodes for each in episode[1:]])
    masks = None
    if has_masks and layout.kind != "continuous":
        masks = rng.random((steps, sum(layout.sizes))) < 0.5
        masks[:, np.cumsum(layout.sizes) - 1] = True
    actions = layout.decode(layout.sample(steps, masks, rng))
    ends = np.isin(np.arange(1, steps + 1), np.cumsum(lengths))
    dataset = OfflineDataset.from_arrays(
        observations,
        actions,
        rng.normal(size=steps) if has_rewards else None,
        ends & (rng.random(steps) < 0.5),
        ends,
        next_observations=following if has_finals else None,
        action_masks=masks,
        observation_space=as_space("space", json.loads(json.dumps(to_plain(space)))),
        action_space=as_space("action_space", to_plain(action_space)),
    )
    loaded = open_dataset(dataset.save(tmp_path_factory.mktemp("saved")))
    assert contents(loaded) == contents(dataset)
    assert (loaded.observation_space, loaded.action_space) == (space, action_space)
    assert (loaded.spaces, loaded.fingerprint) == (dataset.spaces, dataset.fingerprint)
    assert loaded.has_rewards == has_rewards
    index, encode = np.arange(steps), loaded.spaces.observation.encode
    np.testing.assert_array_equal(loaded.observations_at(index), encode(observations))
    np.testing.assert_allclose(layout.decode(loaded.actions_at(index)), actions, atol=1e-6)
    np.testing.assert_array_equal(loaded.masks_at(index), masks)
    if has_finals:
        np.testing.assert_array_equal(loaded.next_observations_at(index), encode(following))


def noise(steps):
    images = np.random.default_rng(0).integers(256, size=(steps, *IMAGE.shape), dtype=np.uint8)
    ends = np.arange(steps) % 4 == 3
    return images, OfflineDataset.from_arrays(images, np.arange(steps) % 2, np.ones(steps), ends)


def test_plain_minari_reads_exact_images_by_id():
    images, dataset = noise(6)
    dataset.save("minari/ours/noise-v2")
    assert list(minari.list_local_datasets()) == ["ours/noise-v2"]
    first, second = minari.load_dataset("ours/noise-v2")
    np.testing.assert_array_equal(first.observations, images[[0, 1, 2, 3, 3]])
    assert first.terminations.tolist() == [False, False, False, True]
    assert second.truncations.tolist() == [False, True]
    assert looks_like_dataset("ours/noise-v2")
    assert open_dataset("ours/noise-v2").origin == "ours/noise-v2"
    with pytest.raises(ConfigError, match="Did you mean 'ours/noise-v2'"):
        open_dataset("ours/noise-v3")


def test_many_images_are_mapped_from_a_file_that_goes_with_the_dataset(monkeypatch, tmp_path):
    monkeypatch.setattr("lit_drl.datasets.mapping.MOST_BYTES_IN_MEMORY", 20_000)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    images, saved = noise(20)
    dataset = OfflineDataset.from_minari(saved.save("noise"))
    file, pickled = Path(dataset.steps.observations[()].base.filename), pickle.dumps(dataset)
    assert len(pickled) < images.nbytes / 2
    np.testing.assert_array_equal(pickle.loads(pickled).observations_at(np.arange(20)), images)
    del dataset
    gc.collect()
    assert not file.exists()


def plain(data_format="hdf5", **changes):
    arrays = {
        "observations": np.float32([[0], [1], [2]]),
        "actions": np.float32([[0.5], [-1]]),
        "rewards": [1.0, 2.0],
        "terminations": [False, True],
        "truncations": [False, False],
    }
    return minari.create_dataset_from_buffers(
        "plain-v0",
        [EpisodeBuffer(**arrays), EpisodeBuffer(**arrays | changes)],
        observation_space=Box(0, 9, (1,)),
        action_space=Box(-1, 1, (1,)),
        data_format=data_format,
    )


@pytest.mark.parametrize("data_format", ["hdf5", "arrow"])
def test_what_plain_minari_saved(data_format):
    theirs = plain(data_format, terminations=[False, False], rewards=[3.0, 4.0])
    found = contents(OfflineDataset.from_minari("plain-v0"))
    assert found["next_observations"] == [[1], [2]] * 2
    assert found["actions"] == [[0.5], [-1]] * 2
    assert (found["terminated"], found["has_final_observation"]) == ([True, False], [True, True])
    chosen = theirs.filter_episodes(lambda episode: episode.rewards.sum() > 5)
    assert OfflineDataset.from_minari(chosen).returns.tolist() == [7]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"actions": np.float32([[0], [3]])}, "actions of episode 1, step 1, column 0 is 3"),
        ({"observations": np.float32([[0], [1], [np.nan]])}, "episode 1, step 2, column 0 is nan"),
        ({"observations": np.float32([[0], [1]])}, r"episode 1, observations has the shape \(2, 1"),
        ({"terminations": [True, False]}, "episode 1, terminations: step 0 ends the episode"),
    ],
)
def test_a_fault_in_minari_data_is_named(changes, message):
    plain(**changes)
    with pytest.raises(ConfigError, match=message):
        OfflineDataset.from_minari("plain-v0")


def test_clipping_is_part_of_the_origin():
    plain(actions=np.float32([[0], [3]]))
    origin = OfflineDataset.from_minari("plain-v0", clip_actions=True).origin
    assert contents(open_dataset(origin))["actions"] == [[0.5], [-1], [0], [1]]


def test_jpeg_images_get_a_warning():
    images = np.full((2, *IMAGE.shape), 200, np.uint8)
    episode = EpisodeBuffer(None, None, None, images, [0], [0.0], [True], [False])
    minari.create_dataset_from_buffers(
        "jpeg-v0", [episode], observation_space=IMAGE, action_space=Discrete(2)
    )
    with pytest.warns(DatasetWarning, match="JPEG"):
        dataset = OfflineDataset.from_minari("jpeg-v0")
    np.testing.assert_allclose(dataset.observations_at(np.array([0])), 200, atol=2)


def test_an_env_that_a_file_names_is_never_made():
    file = read().save("saved") / "data/metadata.json"
    metadata = json.loads(file.read_text()) | {"env_spec": gym.spec("CartPole-v1").to_json()}
    del metadata["action_space"]
    file.write_text(json.dumps(metadata))
    with pytest.raises(ConfigError, match="would run the env's code"):
        open_dataset("saved")


def test_a_damaged_file_is_named():
    file = read().save("saved") / "data/main_data.hdf5"
    file.write_bytes(file.read_bytes()[:3000])
    with pytest.raises(ConfigError, match="Minari cannot read saved"):
        open_dataset("saved")


def test_saving_never_overwrites_and_leaves_nothing_when_it_fails(monkeypatch):
    first, second = read(), noise(4)[1]
    first.save("saved")
    with pytest.raises(ConfigError, match="exists already"):
        second.save("saved")
    assert open_dataset("saved").fingerprint == first.fingerprint

    def fail(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("minari.dataset.minari_storage.MinariStorage.update_metadata", fail)
    with pytest.raises(ConfigError, match="No space left"):
        second.save("other")
    assert (list(Path("other").iterdir()), second.origin) == ([], None)
