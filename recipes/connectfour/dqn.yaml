description: DQN on connect four, by self-play
model:
  class_path: DQN
  init_args:
    env: classic/connect_four-v3
    eval_opponents: [random, "lit_drl.examples.connect_four:two_move_search"]
    encoder: lit_drl.examples.connect_four.ColumnEncoder
    hidden_sizes: []
    total_timesteps: 640_000
    timesteps_per_epoch: 320_000
    num_envs: 64
    rollout_length: 4
    updates_per_rollout: 12
    batch_size: 128
    buffer_size: 300_000
    n_step: 1
    gamma: 0.9
    double: true
    dueling: true
    loss: squared
    target_update_interval: 50
    lr: {start: 2e-3, end: 0}
    epsilon: {start: 1.0, end: 0.1, fraction: 0.1}
    latest_opponent_rate: 1.0
