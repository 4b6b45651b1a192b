"""d3rlpy's IQL, in an environment of its own: ARRAYS.npz POLICY.pt UPDATES SEED

It prints the CPU seconds of the fit. The settings are those of d3rlpy's reproduction of the paper,
with observations standardised and actions scaled to [-1, 1], as ours are.
"""

import sys
import time

import d3rlpy
import numpy as np
import torch
from d3rlpy import preprocessing


def main(arrays_path: str, policy_path: str, updates: int, seed: int) -> None:
    torch.set_num_threads(1)
    d3rlpy.seed(seed)
    arrays = dict(np.load(arrays_path))
    low, high = arrays.pop("low"), arrays.pop("high")
    dataset = d3rlpy.dataset.MDPDataset(**arrays, action_space=d3rlpy.ActionSpace.CONTINUOUS)
    falling = d3rlpy.optimizers.CosineAnnealingLRFactory(T_max=updates)
    start = time.process_time()
    iql = d3rlpy.algos.IQLConfig(
        actor_optim_factory=d3rlpy.optimizers.AdamFactory(lr_scheduler_factory=falling),
        observation_scaler=preprocessing.StandardObservationScaler(),
        action_scaler=preprocessing.MinMaxActionScaler(low, high),
        reward_scaler=preprocessing.ReturnBasedRewardScaler(multiplier=1000.0),
    ).create(device="cpu:0")
    silent = d3rlpy.logging.NoopAdapterFactory()
    iql.fit(dataset, updates, updates, logger_adapter=silent, show_progress=False)
    seconds = time.process_time() - start
    iql.save_policy(policy_path)
    print(seconds)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
