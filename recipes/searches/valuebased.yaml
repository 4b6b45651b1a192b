description: The usual space for the DQN family
search:
  model.lr: {low: 1e-4, high: 5e-3, log: true}
  model.gamma: [0.95, 0.98, 0.99, 0.995, 0.999]
  model.n_step: [1, 3, 5]
  model.batch_size: [32, 64, 128, 256]
  model.target_update_interval: [32, 128, 512]
