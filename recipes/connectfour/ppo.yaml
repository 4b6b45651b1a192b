description: PPO on connect four, by self-play
model:
  class_path: PPO
  init_args:
    env: classic/connect_four-v3
    eval_opponents: [random, "lit_drl.examples.connect_four:two_move_search"]
    total_timesteps: 700_000
    timesteps_per_epoch: 70_000
    num_envs: 64
    rollout_length: 32
    batch_size: 512
    update_epochs: 4
    hidden_sizes: [256, 256]
    activation: relu
    lr: {start: 1e-3, end: 0}
    gae_lambda: 0.8
    entropy_coef: 0.03
    latest_opponent_rate: 0.8
