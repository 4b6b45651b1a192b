recipe: mine
seeds: [0, 1]
threshold: 10
variants:
  slow: {}
  quick: {model.lr: 1e-1}
