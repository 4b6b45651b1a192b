description: DQN to +18 on Pong in about ten minutes on two CPU cores
extends: _fast-value
model:
  class_path: DQN
  init_args:
    loss: squared
    dueling: true
    prioritized: true
    priority_alpha: 0.5
    priority_beta: 0.4
trainer:
  callbacks:
    - class_path: EarlyStopping
      init_args: {monitor: val/return, mode: max, stopping_threshold: 17.99, patience: 100}
