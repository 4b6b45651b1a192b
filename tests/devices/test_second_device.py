import os
import subprocess
import sys

import pytest
import torch

from tests.helpers import ROOT

QUICK = (
    "(fits_and_resumes and (PPO or Rainbow or SAC or IQL)) or "
    "(transfers_with_a_simulator and (Mjlab or TD3))"
)


@pytest.mark.skipif(torch.__version__ < "2.10", reason="it cannot make a device in Python")
@pytest.mark.parametrize(
    "selection",
    [
        pytest.param(QUICK, id="a few"),
        pytest.param(f"not ({QUICK})", id="the rest", marks=pytest.mark.slow),
    ],
)
def test_the_checks_pass_on_a_simulated_device(selection):
    options = ["-q", "--tb=short", "-k", selection]
    result = subprocess.run(
        [sys.executable, "-m", "pytest", *options, "tests/devices/checks.py"],
        cwd=ROOT,
        env=os.environ | {"LIT_DRL_SIMULATE_DEVICE": "1"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-2000:]
