description: PPO on MuJoCo's Hopper
model:
  class_path: PPO
  init_args:
    env: Hopper-v5
    total_timesteps: 1_000_000
    rollout_length: 256
    lr: {start: 5e-4, end: 0}
    normalize_observations: true
    normalize_rewards: true
