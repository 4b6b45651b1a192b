description: PPO with an LSTM on Pendulum, with the velocity hidden
extends: ppo
model:
  init_args:
    wrappers: [{class_path: lit_drl.wrappers.HideEntries, init_args: {indices: [2]}}]
    memory: lstm
    memory_inputs: [action]
    sequence_length: 8
    total_timesteps: 98_304
    rollout_length: 256
    batch_size: 256
    update_epochs: 10
    gamma: 0.93
    gae_lambda: 0.9
    normalize_observations: true
