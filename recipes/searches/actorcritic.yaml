description: The usual space for A2C, and for any other actor-critic on fresh rollouts
search:
  model.lr: {low: 1e-4, high: 5e-3, log: true}
  model.gamma: [0.95, 0.98, 0.99, 0.995, 0.999]
  model.gae_lambda: [0.8, 0.9, 0.95, 0.98, 1.0]
  model.entropy_coef: {low: 1e-5, high: 3e-2, log: true}
  model.normalize_advantages: [true, false]
