# The paper's CartPole protocol.
model:
  init_args:
    env: CartPole-v1
    env_kwargs: {max_episode_steps: 200}
    total_timesteps: 10_000
    timesteps_per_epoch: 2000
    hidden_sizes: [128, 128]
    activation: relu
    normalize_observations: false
    lr: 1e-3
    max_grad_norm: null
    eval_episodes: 0
