description: DQN on Pong with small frames and a small network, until it scores +18
extends: _fast-value
model:
  class_path: DQN
  init_args:
    loss: squared
    dueling: true
    prioritized: true
    priority_alpha: 0.5
    priority_beta: 0.4
    buffer_size: 25_000
    # One update per 8 timesteps. Each iteration makes two, which share its fixed cost.
    rollout_length: 2
    updates_per_rollout: 2
    timesteps_per_epoch: 20_000  # a whole number of iterations
    eval_max_steps: 2500  # a game won by 18 is shorter
    eval_from_return: 10  # ten games cost as much as 10,000 timesteps of training
trainer:
  callbacks:
    - class_path: EarlyStopping
      init_args:
        monitor: val/return
        mode: max
        stopping_threshold: 17.99
        patience: 100
        strict: false
