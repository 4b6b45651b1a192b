description: The paper's DQN, vanilla
extends: [dqn, _vanilla]
