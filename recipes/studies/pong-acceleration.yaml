description: The paper's throughput table, on its network (run with one job)
name: pong-acceleration
seeds: [0, 1, 2]
# Short runs that update and act greedily from the start. Their speeds count; their scores do not.
overrides: {model.timesteps_per_epoch: 4096, model.eval_episodes: 1, model.eval_max_steps: 1}
variants:
  DQN, vanilla: &vanilla
    recipe: paper-pong/dqn-vanilla
    model.total_timesteps: 320
    model.learning_starts: 0
    model.buffer_size: 10_000
    model.epsilon: 0.01
  DQN, accelerated: &accelerated {<<: *vanilla, recipe: paper-pong/dqn, model.total_timesteps: 640}
  C51, vanilla: {<<: *vanilla, recipe: paper-pong/c51-vanilla}
  C51, accelerated: {<<: *accelerated, recipe: paper-pong/c51}
  QR-DQN, vanilla: {<<: *vanilla, recipe: paper-pong/qrdqn-vanilla}
  QR-DQN, accelerated: {<<: *accelerated, recipe: paper-pong/qrdqn}
  Rainbow, vanilla: {<<: *vanilla, recipe: paper-pong/rainbow-vanilla, model.epsilon: null}
  Rainbow, accelerated: {<<: *accelerated, recipe: paper-pong/rainbow, model.epsilon: null}
  A2C: {recipe: paper-pong/a2c, model.total_timesteps: 4000}
  PPO: {recipe: paper-pong/ppo, model.total_timesteps: 3072}
