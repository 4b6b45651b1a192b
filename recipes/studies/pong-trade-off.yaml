description: Vanilla against accelerated DQN in the fast Pong setting
name: pong-trade-off
seeds: [0, 1, 2]
recipe: pong/fast-dqn
threshold: 18
variants:
  Vanilla: {model.num_envs: 1, model.batch_size: 32, model.target_update_interval: 1000}
  Accelerated: {model.updates_per_rollout: 2, model.batch_size: 128}
