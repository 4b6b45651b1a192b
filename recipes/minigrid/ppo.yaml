description: PPO on MiniGrid's DoorKey-5x5, which needs the package minigrid
model:
  class_path: PPO
  init_args:
    env: minigrid:MiniGrid-DoorKey-5x5-v0
    wrappers: [minigrid.wrappers.ImgObsWrapper]
    total_timesteps: 98_304
    timesteps_per_epoch: 12_288
    num_envs: 8
    rollout_length: 128
    batch_size: 128
    entropy_coef: 0.01
