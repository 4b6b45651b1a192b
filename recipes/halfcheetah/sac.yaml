description: SAC on MuJoCo's HalfCheetah
extends: ../_locomotion
model:
  init_args:
    env: HalfCheetah-v5
    hidden_sizes: [192, 192]
    learning_starts: 5000
    normalize_observations: false
    n_step: 1
    target_tau: 0.02
    lr: {start: 1.5e-3, end: 3e-4}
