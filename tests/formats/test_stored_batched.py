"""Checkpoints of batched simulators, with an adapted rate and a replay. Never rewrite them."""

import json
from pathlib import Path

import pytest

import lit_drl
from tests.helpers import fit
from tests.tensors.test_conventions import values_of

FOLDER = Path(__file__).parent / "v4-batched"


@pytest.mark.parametrize("name", ["PPO", "DQN"])
def test_a_checkpoint_has_its_values_and_resumes_as_it_did(name):
    path, expected = FOLDER / f"{name}.ckpt", json.loads((FOLDER / "values.json").read_text())[name]
    model = lit_drl.load(path)
    assert values_of(model) == pytest.approx(expected["saved"], abs=1e-4)
    with pytest.warns(UserWarning, match="batched simulator is not saved"):
        fit(model, path)
    assert values_of(model) == pytest.approx(expected["resumed"], abs=1e-3)
