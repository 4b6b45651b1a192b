"""Run on each of two ranks by test_ranks_of_agents.py. It leaves each rank's results in files."""

import torch

from tests.agents.games import Leavers, Nim
from tests.algorithms.ranks_program import Report
from tests.helpers import SaveAt, fit, small

VARIANTS = {
    "self-play": ("PPO", Nim, {"snapshot_interval": 60}),
    "replay": ("DQN", Nim, {"snapshot_interval": 60}),
    "central": ("A2C", Leavers, {"central_critic": True}),
    "episodes": ("REINFORCE", Nim, {}),
}

if __name__ == "__main__":
    for label, (name, env, arguments) in VARIANTS.items():
        for path in (None, f"{label}.ckpt"):
            model = small(name, env, total_timesteps=512, eval_episodes=5, **arguments)
            callbacks = [Report(f"{label}-resumed")] if path else [Report(label)]
            saver = [] if path else [SaveAt(256, f"{label}.ckpt")]
            fit(model, path, callbacks=callbacks + saver, devices=2, strategy="ddp")
    torch.distributed.destroy_process_group()
