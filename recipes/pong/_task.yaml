# Pong, for every algorithm.
model:
  init_args:
    env: PongNoFrameskip-v4
    num_envs: 8
    eval_episodes: 4
