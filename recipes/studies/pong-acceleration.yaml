description: The paper's throughput table, on its network (run with one job)
name: pong-acceleration
seeds: [0, 1, 2]
overrides: {model.total_timesteps: 8192, model.timesteps_per_epoch: 8192, model.eval_episodes: 0}
variants:
  DQN, vanilla: {recipe: paper-pong/dqn-vanilla, model.learning_starts: 256, model.buffer_size: 10_000, model.epsilon: 0.01}
  DQN, accelerated: {recipe: paper-pong/dqn, model.learning_starts: 256, model.buffer_size: 10_000, model.epsilon: 0.01}
  C51, vanilla: {recipe: paper-pong/c51-vanilla, model.learning_starts: 256, model.buffer_size: 10_000, model.epsilon: 0.01}
  C51, accelerated: {recipe: paper-pong/c51, model.learning_starts: 256, model.buffer_size: 10_000, model.epsilon: 0.01}
  QR-DQN, vanilla: {recipe: paper-pong/qrdqn-vanilla, model.learning_starts: 256, model.buffer_size: 10_000, model.epsilon: 0.01}
  QR-DQN, accelerated: {recipe: paper-pong/qrdqn, model.learning_starts: 256, model.buffer_size: 10_000, model.epsilon: 0.01}
  Rainbow, vanilla: {recipe: paper-pong/rainbow-vanilla, model.learning_starts: 256, model.buffer_size: 10_000}
  Rainbow, accelerated: {recipe: paper-pong/rainbow, model.learning_starts: 256, model.buffer_size: 10_000}
  A2C: {recipe: paper-pong/a2c}
  PPO: {recipe: paper-pong/ppo}
