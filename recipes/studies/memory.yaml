description: PPO with and without memory where the observation hides the state, and with stacked frames
name: memory
seeds: [0, 1, 2]
# One long validation, at the end: no training episode can reach eval_from_return.
overrides: {model.eval_episodes: 100, model.eval_from_return: 1e9}
variants:
  CartPole with memory: {recipe: cartpole/ppo-memory}
  CartPole without: &without
    recipe: cartpole/ppo-memory
    model.memory: null
    model.memory_inputs: null
    model.sequence_length: null
  CartPole with two frames:
    <<: *without
    model.wrappers:
      - {class_path: lit_drl.wrappers.HideEntries, init_args: {indices: [1, 3]}}
      - &two_frames {class_path: FrameStackObservation, init_args: {stack_size: 2}}
  Pendulum with memory: {recipe: pendulum/ppo-memory}
  Pendulum without: {<<: *without, recipe: pendulum/ppo-memory}
  Pendulum with two frames:
    <<: *without
    recipe: pendulum/ppo-memory
    model.wrappers: [{class_path: lit_drl.wrappers.HideEntries, init_args: {indices: [2]}}, *two_frames]
  RepeatPrevious with memory: {recipe: popgym/ppo-memory}
  RepeatPrevious without: {<<: *without, recipe: popgym/ppo-memory}
