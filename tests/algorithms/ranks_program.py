"""Run on each of two ranks by test_ranks.py. It leaves what each rank saw in files."""

import os
import sys

import lightning as L
import torch
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import nn

from lit_drl.data import segments
from tests.helpers import (
    DEEP,
    GRU,
    LSTM,
    OFFLINE,
    POLICY_GRADIENT,
    Batches,
    SaveAt,
    fit,
    random_log,
    small,
)

NORMALISED = {"normalize_observations": True, "normalize_rewards": True}
VARIANTS = {name: (name, NORMALISED if name in POLICY_GRADIENT else {}) for name in DEEP} | {
    **{name: (name, {}) for name in OFFLINE},
    "demonstrations": ("Rainbow", {"demonstrations": random_log("CartPole-v1")}),
    "lstm": ("PPO", LSTM),
    "gru": ("A2C", GRU),
    "kfac": ("NPG", {"fisher": "kfac"}),
    "optimal-baseline": ("REINFORCE", {"baseline": "optimal"}),
    "value-baseline": ("REINFORCE", {"baseline": "value", "normalize_advantages": True}),
}
# One iteration of plain gradient steps on whole batches, which one rank can repeat. The first
# statistics of the observations come from the envs, which that rank does not have.
ONE_STEP = {"optimizer": "sgd", "lr": 0.1, "total_timesteps": 1, "normalize_observations": False}
STEP_VARIANTS = {
    label: (
        name,
        arguments | ONE_STEP | ({"normalize_rewards": False} if name == "REINFORCE" else {}),
    )
    for label, (name, arguments) in VARIANTS.items()
    if name in POLICY_GRADIENT
} | {
    name: (
        name,
        ONE_STEP
        | {
            "learning_starts": 0,
            "updates_per_rollout": 1,
            "n_step": 1,
        },
    )
    for name in ("DQN", "C51", "QRDQN")
}


def one_step_model(label, ranks):
    """Each of `ranks` ranks gets its share of four envs and of the batch."""
    name, arguments = STEP_VARIANTS[label]
    batch_size = {} if name in ("A2C", "REINFORCE") else {"batch_size": 64 // ranks}
    return small(name, num_envs=4 // ranks, **arguments | batch_size)


class Report(Batches):
    def __init__(self, label):
        super().__init__()
        self.label = label

    def on_train_end(self, trainer, module):
        report = {
            "state": module.state_dict(),
            "batches": self.seen,
            "collected": getattr(module.loader, "timesteps_collected", None),
            "val/return": trainer.callback_metrics.get("val/return"),
        }
        torch.save(report, f"{self.label}-{trainer.global_rank}.pt")


class OneRankPassesTheKlLimit(L.Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.global_rank == 1 and index % 2:
            batch["policy"][..., 0] += 3


class ChangesTheNetwork(L.Callback):
    """Each rank draws a new layer of its own, and thaws one that DDP did not know of."""

    def setup(self, trainer, module, stage):
        module.network.head.requires_grad_(False)

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 1:
            torch.manual_seed(trainer.global_rank)
            module.network.body[1] = nn.Linear(4, 16)
            module.network.head.requires_grad_()
            torch.save(module.network.state_dict(), f"at-the-change-{trainer.global_rank}.pt")


class OwnPlugin(TorchCheckpointIO):
    pass


def main(mode, labels):
    torch.set_num_threads(1)
    segments.SEGMENT_BYTES = 500  # so that each rank writes replay files
    settings = (
        {"num_nodes": 2, "devices": 1, "strategy": "ddp"}
        if mode == "nodes"
        else {"devices": 2, "strategy": "ddp" if mode == "compile" else mode}
    )
    for label in labels:
        name, arguments = VARIANTS[label]
        arguments = arguments | {"total_timesteps": 512, "eval_episodes": 3}
        halfway = 256
        if name in OFFLINE:  # where each counts an update
            arguments, halfway = arguments | {"total_timesteps": 32}, 16
        fit(
            small(name, **arguments),
            callbacks=[Report(label), SaveAt(halfway, f"{label}.ckpt")],
            **settings,
        )
        if mode != "ddp_spawn":
            fit(
                small(name, **arguments),
                f"{label}.ckpt",
                callbacks=[Report(f"{label}-resumed")],
                **settings,
            )
    if mode == "compile":
        for flag in (True, False):
            model = small(labels[0], compile=flag, optimizer="sgd", lr=0.1)
            fit(model, callbacks=[Report(f"compile-{flag}")], **settings)
    elif mode == "ddp":
        for label in filter(STEP_VARIANTS.get, labels):
            fit(one_step_model(label, ranks=2), callbacks=[Report(f"step-{label}")], **settings)
        fit(
            small("PPO", target_kl=0.05, timesteps_per_epoch=256),
            callbacks=[Report("kl"), OneRankPassesTheKlLimit()],
            **settings,
        )
        fit(small("DQN"), callbacks=[Report("changed"), ChangesTheNetwork()], **settings)
        for label, path in (("plugin", None), ("plugin-resumed", "plugin.ckpt")):
            saver = [] if path else [SaveAt(128, "plugin.ckpt")]
            fit(
                small("DQN"),
                path,
                callbacks=[Report(label), *saver],
                plugins=OwnPlugin(),
                **settings,
            )
        torch.manual_seed(os.getpid())
        fit(
            small("TRPO", seed=None, encoder=nn.Linear(4, 4)),
            callbacks=[Report("unseeded")],
            **settings,
        )


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
    # Lightning closes only NCCL's group. Gloo's threads can abort an interpreter that is exiting.
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
