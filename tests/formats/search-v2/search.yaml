recipe: mine
trials: 4
seeds: [7]
final_seeds: [1]
finalists: 1
validations: 2
search:
  model.lr: [1e-3, 1e-2, 1e30]
  model.optimizer: [sgd]
