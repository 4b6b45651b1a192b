"""What Stable-Baselines3, CleanRL and rsl_rl call our arguments."""

from collections.abc import Collection

POLICY_NAMES = [
    f"{kind}{memory}Policy" for kind in ("Mlp", "Cnn", "MultiInput") for memory in ("", "Lstm")
]

# Their names map to (our names, a note). The first of ours that a module takes applies.
_ARGUMENTS: dict[str, tuple[str, str]] = {
    "learning_rate": ("lr", ""),
    "policy_lr": ("actor_lr", ""),
    "q_lr": ("lr", ""),
    "anneal_lr": ("lr", "give a schedule, such as {start: 3e-4, end: 0}"),
    "env_id": ("env", ""),
    "n_envs": ("num_envs", ""),
    "n_timesteps": ("total_timesteps", ""),
    "n_steps num_steps_per_env": ("rollout_length", ""),
    "num_steps train_freq": ("rollout_length", ""),
    "train_frequency": ("rollout_length", "it counts each env's steps"),
    "gradient_steps": ("updates_per_rollout update_epochs", ""),
    "n_epochs num_learning_epochs": ("update_epochs", ""),
    "num_minibatches num_mini_batches": ("batch_size", "it is the size of one"),
    "minibatch_size": ("batch_size", ""),
    "vf_coef value_loss_coef": ("value_coef", ""),
    "ent_coef": ("entropy_coef temperature", ""),
    "lam": ("gae_lambda", ""),
    "obs_groups": ("actor_keys", "see also critic_keys"),
    "alpha": ("temperature priority_alpha", ""),
    "autotune": ("temperature", "set it to 'auto'"),
    "clip_coef clip_param": ("clip_range", ""),
    "norm_adv normalize_advantage": ("normalize_advantages", ""),
    "norm_obs normalize": ("normalize_observations", ""),
    "norm_reward": ("normalize_rewards", ""),
    "ortho_init": ("orthogonal_init", ""),
    "tau": ("target_tau", ""),
    "target_network_frequency": ("target_update_interval", "it counts updates"),
    "exploration_fraction exploration_initial_eps exploration_final_eps start_e end_e": (
        "epsilon",
        "give a schedule, such as {start: 1, end: 0.05, fraction: 0.1}",
    ),
    "policy_kwargs": ("hidden_sizes", "see also activation and encoder"),
    "net_arch": ("hidden_sizes", ""),
    "activation_fn": ("activation", "give 'relu' or 'tanh'"),
    "features_extractor_class": ("encoder", "give a module"),
    "share_features_extractor": ("shared_network", ""),
    "optimizer_class": ("optimizer", ""),
    "use_rms_prop": ("optimizer", "give 'rmsprop'"),
    "n_critics": ("num_critics", ""),
    "n_quantiles": ("num_quantiles", ""),
    "n_atoms": ("num_atoms", ""),
    "top_quantiles_to_drop_per_net": ("dropped_quantiles", ""),
    "policy_frequency": ("policy_delay", ""),
    "target_policy_noise policy_noise": ("target_noise", ""),
    "noise_clip": ("target_noise_clip", ""),
    "use_sde sde_sample_freq": ("exploration_noise", "'pink' is correlated in time"),
    "replay_buffer_class": ("hindsight", "see also prioritized"),
    "target_kl": ("max_kl", ""),
    "cg_max_steps": ("cg_steps", ""),
    "cg_damping": ("damping", ""),
    "line_search_max_iter": ("line_search_steps", ""),
    "line_search_shrinking_factor": ("line_search_shrink", ""),
    "n_critic_updates": ("critic_epochs", ""),
    "lstm_hidden_size": ("memory_size", "set memory='lstm' too"),
    "n_eval_episodes": ("eval_episodes", ""),
    "eval_freq": ("timesteps_per_epoch", "it counts the steps of all envs"),
}
_ELSEWHERE = {
    "policy": "The network is picked to suit the env, so leave it out.",
    "device cuda": "That is the Trainer's accelerator.",
    "verbose progress_bar": "That is the Trainer's enable_progress_bar.",
    "tensorboard_log track": "That is the Trainer's logger.",
    "clip_range_vf clip_vloss": "The critic's loss is never clipped here.",
}


def our_name_for(theirs: str, known: Collection[str], prefix: str = "") -> str:
    """A sentence about another library's argument, if `known` are a module's. Or nothing."""
    if "env" not in known:
        return ""
    if theirs == "n_steps" and "buffer_size" in known and not prefix:  # their n-step return
        return " Here it is called 'n_step'."
    for names, (ours, note) in _ARGUMENTS.items():
        if theirs in names.split() and (taken := [n for n in ours.split() if n in known]):
            return f" Here it is called '{prefix}{taken[0]}'{': ' * bool(note)}{note}."
    if any(theirs in names.split() for names in _ARGUMENTS) and theirs not in known:
        return " Nothing in this algorithm corresponds to it."  # "did you mean" would mislead
    return next((f" {text}" for names, text in _ELSEWHERE.items() if theirs in names.split()), "")
