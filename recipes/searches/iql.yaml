description: The usual space for IQL
search:
  model.lr: {low: 1e-4, high: 3e-3, log: true}
  model.gamma: [0.95, 0.98, 0.99, 0.995, 0.999]
  model.expectile: [0.6, 0.7, 0.8, 0.9]
  model.inverse_temperature: {low: 0.3, high: 10.0, log: true}
