# The paper's policy gradients. Without GAE, its advantages are one-step.
extends: _task
model:
  init_args:
    shared_network: true
    advantage: normalized_gae
    entropy_coef: 0.01
    normalize_advantages: false
    normalize_rewards: false
    orthogonal_init: false
