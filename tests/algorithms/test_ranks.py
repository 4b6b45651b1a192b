"""Two ranks on the CPU, over gloo."""

import os
import subprocess
import sys

import pytest
import torch

from lit_drl.data.rollouts import RolloutLoader
from tests.algorithms import ranks_program
from tests.algorithms.ranks_program import STEP_VARIANTS, VARIANTS, one_step_model
from tests.helpers import DEEP, OFFLINE, ROOT, assert_same_weights, fit, free_port

ENVIRONMENT = os.environ | {
    "PYTHONPATH": str(ROOT),
    "OMP_NUM_THREADS": "1",
    "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
}


def launch(*commands):
    processes = [
        subprocess.Popen(
            [sys.executable, *command], env=ENVIRONMENT, stderr=subprocess.PIPE, text=True
        )
        for command in commands
    ]
    try:
        outputs = []
        for process in processes:
            outputs.append(process.communicate(timeout=400)[1])
            assert process.returncode == 0, outputs[-1][-3000:]
        return outputs
    finally:
        for process in processes:
            process.kill()


def reports(label):
    return [torch.load(f"{label}-{rank}.pt", weights_only=False) for rank in (0, 1)]


def assert_ranks_agree_on_experience_of_their_own(label, resumed=True):
    first, second = reports(label)
    assert_same_weights(first["state"], second["state"])
    assert first["val/return"] == second["val/return"] > 0
    assert not torch.equal(*(own["batches"][-1]["observation"] for own in (first, second)))
    timesteps, updates = first["state"]["_extra_state"]
    assert timesteps >= 512 or label in OFFLINE
    assert updates > 0
    if label in OFFLINE:
        assert timesteps == updates == 32
    elif VARIANTS[label][0] == "REINFORCE":
        assert timesteps == sum(b.numel() for own in (first, second) for b in own["batches"])
    else:
        assert timesteps == 512 == 2 * first["collected"] * len(first["batches"])
    if resumed:
        for report in reports(f"{label}-resumed"):
            assert_same_weights(report["state"], first["state"])


def assert_one_rank_takes_the_same_step(label, monkeypatch):
    first, second = reports(f"step-{label}")
    batches = [own["batches"][0] for own in (first, second)]
    if (
        "counted" in batches[0]
    ):  # whole episodes: pad the shorter batch with steps that do not count
        longest = max(batch.shape[1] for batch in batches)
        batches = [
            torch.cat([b, *[b[:, -1:].clone().zero_()] * (longest - b.shape[1])], 1)
            for b in batches
        ]
    model = one_step_model(label, ranks=1)
    before = {name: weight.clone() for name, weight in model.named_parameters()}

    def both_batches(loader):
        loader.timesteps_collected, loader.latest = 1, {"reward": torch.ones(1).numpy()}
        yield torch.cat(batches)

    monkeypatch.setattr(RolloutLoader, "__iter__", both_batches)
    after = dict(fit(model).named_parameters())
    assert any((after[name] - before[name]).abs().max() > 5e-4 for name in before), label
    for name, weight in after.items():
        torch.testing.assert_close(
            weight, first["state"][name], atol=2e-5, rtol=0, msg=lambda m: f"{label}: {m}"
        )


ONE_OF_EACH_KIND = ["DQN", "Rainbow", "REINFORCE", "TRPO", "PPO", "XQC", "IQL"]
THE_OTHERS = [label for label in VARIANTS if label not in ONE_OF_EACH_KIND]


@pytest.mark.parametrize(
    "labels", [ONE_OF_EACH_KIND, pytest.param(THE_OTHERS, marks=pytest.mark.slow)]
)
def test_ddp(labels, monkeypatch):
    """One launch serves all of these, since each costs two imports of torch."""
    launch([ranks_program.__file__, "ddp", *labels])
    for label in labels:
        assert_ranks_agree_on_experience_of_their_own(label)
    for label in filter(STEP_VARIANTS.get, labels):
        assert_one_rank_takes_the_same_step(label, monkeypatch)
    for label in ("kl", "unseeded", "changed"):
        assert_same_weights(*(own["state"] for own in reports(label)))
    for name, weight in torch.load("at-the-change-0.pt").items():
        assert not torch.equal(weight, reports("changed")[0]["state"][f"network.{name}"])
    assert_same_weights(reports("plugin")[1]["state"], reports("plugin-resumed")[1]["state"])
    assert not os.path.exists("plugin.ckpt.replay")
    assert reports("kl")[0]["state"]["_extra_state"][1] == 8, (
        "every other iteration stopped at once"
    )


@pytest.mark.slow
@pytest.mark.parametrize("label", DEEP + OFFLINE)
def test_ddp_spawn(label):
    launch([ranks_program.__file__, "ddp_spawn", label])
    assert_ranks_agree_on_experience_of_their_own(label, resumed=False)


@pytest.mark.slow
def test_under_ddp_compile_takes_the_loss_alone():
    (errors,) = launch([ranks_program.__file__, "compile", "PPO"])
    assert errors.count("compile=True compiles the loss alone in this fit: DDPStrategy") == 1
    assert "has no effect" not in errors
    compiled, eager = reports("compile-True"), reports("compile-False")
    assert_same_weights(*(own["state"] for own in compiled))
    torch.testing.assert_close(compiled[0]["state"], eager[0]["state"], atol=1e-4, rtol=0)


@pytest.mark.slow
def test_two_nodes_started_by_torchrun():
    labels = ["Rainbow", "TRPO", "REINFORCE"]
    torchrun = [
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
    ]
    launch(
        *(
            [*torchrun, f"--node-rank={node}", ranks_program.__file__, "nodes", *labels]
            for node in (0, 1)
        )
    )
    for label in labels:
        assert_ranks_agree_on_experience_of_their_own(label)
