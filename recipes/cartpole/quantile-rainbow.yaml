description: QR-DQN with all of Rainbow's extensions, on CartPole
extends: [qrdqn, ../_quantile-rainbow]
model:
  init_args:
    total_timesteps: 49_920
    layer_norm: false
    normalize_observations: false
    gamma: 0.995
