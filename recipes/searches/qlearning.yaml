description: The usual space for QLearning
search:
  model.lr: {low: 0.01, high: 1, log: true}
  model.gamma: [0.95, 0.98, 0.99, 0.995, 0.999]
  model.epsilon.end: [0.01, 0.05, 0.1, 0.3]
