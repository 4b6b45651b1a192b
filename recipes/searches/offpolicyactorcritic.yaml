description: The usual space for SAC, TD3, TQC and XQC
search:
  model.lr: {low: 1e-4, high: 5e-3, log: true}
  model.gamma: [0.95, 0.98, 0.99, 0.995, 0.999]
  model.n_step: [1, 3, 5]
  model.target_tau: [0.005, 0.01, 0.02]
  model.critic_layer_norm: [true, false]
  model.exploration_noise: [white, pink]
