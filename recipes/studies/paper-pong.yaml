description: The paper's million-step Pong protocol, vanilla and accelerated
name: paper-pong
seeds: [0]
threshold: 18
variants:
  DQN, vanilla: {recipe: paper-pong/dqn-vanilla}
  DQN, accelerated: {recipe: paper-pong/dqn}
  C51, vanilla: {recipe: paper-pong/c51-vanilla}
  C51, accelerated: {recipe: paper-pong/c51}
  QR-DQN, vanilla: {recipe: paper-pong/qrdqn-vanilla}
  QR-DQN, accelerated: {recipe: paper-pong/qrdqn}
  Rainbow, vanilla: {recipe: paper-pong/rainbow-vanilla}
  Rainbow, accelerated: {recipe: paper-pong/rainbow}
  A2C: {recipe: paper-pong/a2c}
  PPO: {recipe: paper-pong/ppo}
