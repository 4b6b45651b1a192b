"""What a user needs to know when a fit ends."""

import copy
import shlex
from pathlib import Path
from typing import Any

import lightning as L

from lit_drl.checkpoints.files import BEST, LAST
from lit_drl.checkpoints.format import read_checkpoint
from lit_drl.errors import LitDRLError
from lit_drl.evaluation.games import RESULTS
from lit_drl.ranks import Ranks
from lit_drl.tracking import MLflowLogger, RunFolder
from lit_drl.training.module import Stream


class Summary(L.Callback):
    def on_fit_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        if not trainer.is_global_zero:
            return
        run = next((c for c in trainer.checkpoint_callbacks if isinstance(c, RunFolder)), None)
        unit = pl_module.experience.unit.capitalize()
        lines = {unit: f"{pl_module.timesteps:,} of {pl_module.total_timesteps:,}"}
        if (score := trainer.callback_metrics.get("val/return")) is not None:
            kind = "greedy episodes" if pl_module.eval_deterministic else "episodes, sampling"
            lines["Score"] = f"{score:.1f} (mean of {pl_module.eval_episodes} {kind})"
        if (loss := trainer.callback_metrics.get("val/loss")) is not None:
            lines["Loss"] = f"{loss:.4g} (on held-out episodes)"
        lines |= _against_opponents(trainer.callback_metrics)
        if run is not None and run.path(LAST).exists():
            lines["Checkpoint"] = str(run.path(LAST))
            if run.path(BEST).exists():
                lines["Best"] = str(run.path(BEST))
                if pl_module.eval_episodes and not run.stop.signal:
                    lines["Best"] += f" ({_tested(pl_module, run.path(BEST))})"
            if run.was_stopped:
                lines["Resume"] = f"lit-drl fit --ckpt_path {shlex.quote(str(run.path(LAST)))}"
        if isinstance(trainer.logger, MLflowLogger):
            lines["MLflow UI"] = trainer.logger.link
        print("\n".join(f"{name + ':':<12}{value}" for name, value in lines.items()), flush=True)


def _against_opponents(metrics: dict[str, Any]) -> dict[str, str]:
    if "val/rating" not in metrics:
        return {}
    games = []
    for key in sorted(metrics):
        if key.startswith("val/against/") and key.endswith("/wins"):
            *_, opponent, seat = (stem := key.removesuffix("/wins")).split("/")
            shares = ", ".join(f"{metrics[f'{stem}/{result}']:.0%} {result}" for result in RESULTS)
            games.append(f"as {seat} against {opponent}: {shares}")
    return {
        "Games": f"\n{'':<12}".join(games),
        "Rating": f"{metrics['val/rating']:+.0f} Elo, where those opponents have 0",
    }


def _tested(module: Any, path: Path) -> str:
    """The best of many validations is partly luck, so play the episodes of `lit-drl test`."""
    final, episodes = copy.deepcopy(module.state_dict()), module.eval_episodes
    try:
        weights = read_checkpoint(path)["state_dict"]
        if weights.keys() != final.keys():  # as after pruning
            return "not tested, since its layers differ from the last checkpoint's"
        module.load_state_dict(weights)
        # In validation's envs, which are still open: there may be no way to make others.
        stream = [module.seed, Stream.TEST_ENVS, 0]
        scores = module._validation.play(module, episodes, Ranks(), stream, "test", False)
    except LitDRLError as error:  # the fit itself has succeeded
        return f"not tested: {error}"
    finally:
        module.load_state_dict(final)
    return (
        f"score {scores['test/return']:.1f}, in {episodes} other episodes than those that chose it"
    )
