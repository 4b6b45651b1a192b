description: PPO with an LSTM on CartPole, with the velocities hidden
extends: ppo
model:
  init_args:
    wrappers: [{class_path: lit_drl.wrappers.HideEntries, init_args: {indices: [1, 3]}}]
    memory: lstm
    sequence_length: 16
    total_timesteps: 60_000
    update_epochs: 10
    gae_lambda: 0.9
    normalize_observations: true
    normalize_rewards: true
