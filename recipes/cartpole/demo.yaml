description: PPO on CartPole, until it scores over 475
extends: ppo
trainer:
  callbacks:
    - class_path: EarlyStopping
      init_args: {monitor: val/return, mode: max, stopping_threshold: 475, patience: 100}
