description: QR-DQN with all of Rainbow's switches, on CartPole
extends: [qrdqn, ../_quantile-rainbow]
