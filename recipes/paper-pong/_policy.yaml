# The paper's policy gradients: a shared trunk, and its own form of GAE.
extends: _task
model:
  init_args:
    advantage: normalized_gae
    entropy_coef: 0.01
    normalize_advantages: false
    orthogonal_init: false
