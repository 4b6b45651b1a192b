description: Vanilla against accelerated DQN in the fast Pong setting, 100,000 timesteps each
name: pong-trade-off
seeds: [0]
recipe: pong/fast-dqn
overrides: {model.total_timesteps: 100_000, model.eval_from_return: 15}
threshold: 18
variants:  # both train on 32 samples a timestep, and copy the target every 1,000 timesteps
  Vanilla: {model.num_envs: 1, model.batch_size: 32, model.target_update_interval: 1000}
  Accelerated: {model.updates_per_rollout: 2, model.batch_size: 128}
