import os
import subprocess
import sys

import pytest
import torch

from tests.helpers import ROOT


@pytest.mark.skipif(torch.__version__ < "2.10", reason="it cannot make a device in Python")
def test_the_checks_pass_on_a_simulated_device():
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", "tests/devices/checks.py"],
        cwd=ROOT,
        env=os.environ | {"LIT_DRL_SIMULATE_DEVICE": "1"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-2000:]
