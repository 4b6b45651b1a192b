description: PPO with an LSTM on POPGym's RepeatPreviousEasy, which needs the package popgym
model:
  class_path: PPO
  init_args:
    env: popgym:popgym-RepeatPreviousEasy-v0
    memory: lstm
    total_timesteps: 65_536
    timesteps_per_epoch: 8192
    num_envs: 16
    rollout_length: 64
    batch_size: 256
    update_epochs: 4
    gamma: 0.5  # an action earns its reward at once, and changes nothing that follows
    gae_lambda: 0.95
    entropy_coef: 0.01
    normalize_rewards: true
    lr: {start: 3e-3, end: 0}
