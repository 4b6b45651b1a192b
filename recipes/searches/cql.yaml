description: The usual space for CQL
search:
  model.lr: {low: 1e-4, high: 3e-3, log: true}
  model.gamma: [0.95, 0.98, 0.99, 0.995, 0.999]
  model.conservative_coef: {low: 0.01, high: 10.0, log: true}
