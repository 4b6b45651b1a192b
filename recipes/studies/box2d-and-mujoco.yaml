description: SAC on two tasks of Box2D and three of MuJoCo, with few timesteps
name: box2d-and-mujoco
seeds: [0, 1, 2]
# One long validation, at the end: no training episode can reach eval_from_return.
overrides: {model.eval_episodes: 30, model.eval_from_return: 1e9}
variants:
  LunarLanderContinuous: {recipe: lunarlander/sac}
  BipedalWalker: {recipe: bipedalwalker/sac}
  Hopper: {recipe: hopper/sac}
  Walker2d: {recipe: walker2d/sac}
  HalfCheetah: {recipe: halfcheetah/sac}
