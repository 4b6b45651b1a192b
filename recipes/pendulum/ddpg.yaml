description: DDPG on Pendulum, which is TD3 without its three additions
extends: td3
model:
  init_args:
    num_critics: 1
    policy_delay: 1
    target_update_interval: 1
    target_noise: 0
