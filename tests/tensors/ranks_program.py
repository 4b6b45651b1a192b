"""Run on each of two ranks by test_many_envs.py. It leaves each rank's results in files."""

import torch

from tests.algorithms.ranks_program import Report
from tests.helpers import SaveAt, fit
from tests.tensors.simulators import IsaacLab, RslRl
from tests.tensors.test_conventions import on

VARIANTS = {"PPO": (RslRl, {"desired_kl": 0.01}), "SAC": (IsaacLab, {})}

if __name__ == "__main__":
    for name, (env, arguments) in VARIANTS.items():
        for path in (None, f"{name}.ckpt"):
            model = on(name, env, total_timesteps=4096, eval_episodes=5, **arguments)
            callbacks = [Report(f"{name}-resumed")] if path else [Report(name)]
            saver = [] if path else [SaveAt(2048, f"{name}.ckpt")]
            fit(model, path, callbacks=callbacks + saver, devices=2, strategy="ddp")
    torch.distributed.destroy_process_group()
