description: The usual space for NPG and TRPO
search:
  model.lr: {low: 1e-4, high: 5e-3, log: true}
  model.gamma: [0.95, 0.98, 0.99, 0.995, 0.999]
  model.gae_lambda: [0.8, 0.9, 0.95, 0.98, 1.0]
  model.max_kl: {low: 2e-3, high: 5e-2, log: true}
  model.critic_epochs: [5, 10, 20]
