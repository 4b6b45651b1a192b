description: The paper's accelerated DQN on Pong, for the first 400,000 of its million timesteps
name: paper-pong-dqn
seeds: [0]
overrides: {model.total_timesteps: 400_000, model.timesteps_per_epoch: 40_000}
threshold: 18
variants:
  DQN, accelerated: {recipe: paper-pong/dqn}
