description: QR-DQN with all of Rainbow's switches, on CartPole
extends: [_value, ../_quantile-rainbow]
