description: The paper's QR-DQN, vanilla
extends: [qrdqn, _vanilla]
