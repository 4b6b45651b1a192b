description: DQN on tic-tac-toe, by self-play
extends: _task
model:
  class_path: DQN
  init_args:
    opponents: [self, self, self, random]
    total_timesteps: 220_000
    rollout_length: 8
    updates_per_rollout: 16
    batch_size: 256
    n_step: 1
    lr: {start: 2e-3, end: 0}
    epsilon: {start: 1.0, end: 0.2, fraction: 0.5}
