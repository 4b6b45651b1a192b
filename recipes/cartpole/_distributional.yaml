# CartPole, for C51 and QR-DQN.
extends: _value
model:
  init_args:
    lr: {start: 2e-3, end: 0}
    n_step: 10
    target_update_interval: 32
    epsilon: {start: 1.0, end: 0.1, fraction: 0.1}
