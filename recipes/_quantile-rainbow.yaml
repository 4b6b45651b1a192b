# Rainbow's switches on QR-DQN.
model:
  class_path: QRDQN
  init_args:
    double: true
    dueling: true
    noisy: true
    prioritized: true
    epsilon: null
