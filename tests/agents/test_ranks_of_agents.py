"""Several agents on two ranks."""

import pytest
import torch

from tests.agents import ranks_program
from tests.algorithms.test_ranks import launch, reports
from tests.helpers import assert_same_weights


@pytest.mark.slow
def test_ranks_agree_and_resume_exactly():
    launch([ranks_program.__file__])
    for label in ranks_program.VARIANTS:
        first, second = reports(label)
        assert first["val/return"] == second["val/return"]
        actions = [
            torch.cat([x["action"].flatten() for x in own["batches"][-3:]])
            for own in (first, second)
        ]
        assert not torch.equal(*actions)
        for report in (second, *reports(f"{label}-resumed")):
            assert_same_weights(report["state"], first["state"])
