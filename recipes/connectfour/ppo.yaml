description: PPO on connect four, by self-play
model:
  class_path: PPO
  init_args:
    env: classic/connect_four-v3
    eval_opponents: [random, "lit_drl.examples.connect_four:two_move_search"]
    total_timesteps: 700_000
    timesteps_per_epoch: 70_000
    num_envs: 64
    rollout_length: 16
    batch_size: 256
    update_epochs: 3
    encoder: lit_drl.examples.connect_four.ColumnEncoder
    hidden_sizes: []
    lr: {start: 3e-3, end: 0}
    gae_lambda: 0.8
    entropy_coef: 0.03
    latest_opponent_rate: 0.8
