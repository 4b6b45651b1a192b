model:
  class_path: A2C
  init_args: {env: CartPole-v1, hidden_sizes: [4], num_envs: 2, eval_episodes: 2, lr: 1e-3,
              total_timesteps: 96, timesteps_per_epoch: 32, eval_max_steps: 60}
