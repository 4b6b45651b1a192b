"""A dataset that an earlier release saved. Never rewrite it."""

import json
import shutil
from pathlib import Path

import pytest
from gymnasium.spaces import Box, Dict, Discrete

from lit_drl.datasets.dataset import OfflineDataset
from lit_drl.errors import ConfigError
from tests.datasets.logs import contents

STORED = Path(__file__).parent / "dataset-v1"


def test_a_version_1_dataset_has_its_masks_and_lacks_its_final_observations():
    dataset = OfflineDataset.from_minari(STORED)
    assert dataset.observation_space == Dict(x=Box(0, 9, (1,)), gear=Discrete(2))
    assert dataset.steps.inferred == {"action"}
    found, encode = contents(dataset), dataset.spaces.observation.encode
    assert found["observations"] == encode({"x": [[1], [2], [3]], "gear": [0, 1, 1]}).tolist()
    assert (found["actions"], found["rewards"]) == ([0, 1, 2], [0.5, -1, 2])
    assert found["masks"] == [[True, True, False], [False, True, True], [True, False, True]]
    assert (found["episode_starts"], found["terminated"]) == ([0, 2, 3], [True, False])
    assert found["has_final_observation"] == [False, False]
    assert dataset.fingerprint == "7799e47a09d9ed1e"  # which checkpoints hold


def test_a_newer_dataset_is_refused():
    shutil.copytree(STORED, "newer")
    file = Path("newer/data/metadata.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"lit_drl": {"version": 2}}))
    with pytest.raises(ConfigError, match="format version 2"):
        OfflineDataset.from_minari("newer")
