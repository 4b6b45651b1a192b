description: The usual space for REINFORCE
search:
  model.lr: {low: 3e-4, high: 3e-2, log: true}
  model.gamma: [0.95, 0.98, 0.99, 0.995, 0.999]
  model.entropy_coef: {low: 1e-5, high: 3e-2, log: true}
  model.episodes_per_env: [1, 2, 4]
