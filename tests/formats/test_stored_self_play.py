"""A checkpoint of self-play, with its pool and its games in progress. Never write it again."""

import json
from pathlib import Path

import pytest

import lit_drl
from tests.agents.games import Nim
from tests.helpers import fit

FOLDER = Path(__file__).parent / "v4-self-play"
VALUES = json.loads((FOLDER / "values.json").read_text())


@pytest.mark.filterwarnings("error:.*cannot be restored")
def test_it_acts_as_when_saved_and_resumes_to_where_its_run_ended():
    saved = lit_drl.load(FOLDER / "PPO.ckpt")
    resumed = fit(lit_drl.PPO(**saved.hparams), FOLDER / "PPO.ckpt")
    for model, stage in ((saved, "saved"), (resumed, "resumed")):
        probabilities = model.action_probabilities(Nim.position(7)).tolist()
        assert probabilities == pytest.approx(VALUES[stage], abs=1e-4)
