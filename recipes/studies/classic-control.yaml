description: Our recipes on CartPole, Acrobot and Pendulum
name: classic-control
seeds: [0, 1, 2]
# One long validation, at the end: no training episode can reach eval_from_return.
overrides: {model.eval_episodes: 100, model.eval_from_return: 1e9}
variants:
  DQN on CartPole: {recipe: cartpole/dqn}
  QR-DQN on CartPole: {recipe: cartpole/qrdqn, model.total_timesteps: 49_920}  # as long as DQN
  A2C on CartPole: {recipe: cartpole/a2c}
  PPO on CartPole: {recipe: cartpole/ppo}
  TRPO on CartPole: {recipe: cartpole/trpo}
  DQN on Acrobot: {recipe: acrobot/dqn}
  QR-DQN on Acrobot: {recipe: acrobot/qrdqn}
  A2C on Acrobot: {recipe: acrobot/a2c}
  PPO on Acrobot: {recipe: acrobot/ppo}
  TRPO on Acrobot: {recipe: acrobot/trpo}
  A2C on Pendulum: {recipe: pendulum/a2c}
  PPO on Pendulum: {recipe: pendulum/ppo}
  TRPO on Pendulum: {recipe: pendulum/trpo}
