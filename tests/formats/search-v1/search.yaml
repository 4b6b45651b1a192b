recipe: mine
trials: 12
seeds: [7]
final_seeds: [1]
finalists: 1
validations: 2
search:
  model.lr: {low: 1e-3, high: 1, log: true}
  model.gamma: [0.9, 0.95, 0.99, 2]
