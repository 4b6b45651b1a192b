description: The paper's six algorithms in the fast Pong setting, 300,000 timesteps each
name: pong
seeds: [0]
overrides: {model.eval_from_return: 15}
threshold: 18
variants:
  DQN: {recipe: pong/fast-dqn}
  C51: {recipe: pong/fast-c51}
  QR-DQN: {recipe: pong/fast-qrdqn}
  Rainbow: {recipe: pong/fast-rainbow}
  A2C: {recipe: pong/fast-a2c}
  PPO: {recipe: pong/fast-ppo}
