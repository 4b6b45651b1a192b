description: DroQ on MuJoCo's Hopper, which is SAC with regularised critics and many updates of them
model:
  class_path: SAC
  init_args:
    env: Hopper-v5
    total_timesteps: 100_000
    timesteps_per_epoch: 5000
    hidden_sizes: [256, 256]
    batch_size: 256
    lr: 3e-4
    target_tau: 0.005
    learning_starts: 5000
    critic_layer_norm: true
    critic_dropout: 0.01
    rollout_length: 1
    updates_per_rollout: 20
    policy_delay: 20
    normalize_observations: false
    normalize_rewards: false
