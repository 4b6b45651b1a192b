description: The usual space for behaviour cloning
search:
  model.lr: {low: 1e-4, high: 3e-3, log: true}
  model.batch_size: [64, 128, 256, 512]
