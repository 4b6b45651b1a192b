"""Writes docs/arguments.md from the modules' declarations: python -m scripts.argument_tables"""

from collections import defaultdict
from pathlib import Path

from lit_drl.algorithms import BUILT_IN, ActorCritic, Algorithm, OffPolicyActorCritic, ValueBased
from lit_drl.algorithms.offline import Offline
from lit_drl.settings.declare import Declaration, When

PAGE = Path(__file__).parent.parent / "docs" / "arguments.md"
INTRODUCTION = """\
# Arguments

Every module takes `env`, or for BC, IQL and CQL `dataset`, and then keyword arguments.
`lit-drl fit --model.help PPO` prints the
list for one module. A default that depends on the env or on other arguments is None in the
signature. An argument that would have no effect, such as `priority_alpha` without `prioritized`,
is refused.

A small network is an MLP, or the CNN for images under 36 pixels a side. Larger images and your own
encoder get the other defaults, since such learning rates would wreck an encoder.

Each argument is also an attribute, and the last column says when you may
[assign it](lightning.md#changing-an-argument).
"""
WHEN = {
    When.ANY_TIME: "any time",
    When.BETWEEN_FITS: "between fits",
    When.BEFORE_TRAINING: "before training",
    When.NEVER: "never",
}
FAMILIES = {
    "The DQN family": ValueBased,
    "Policy gradients": ActorCritic,
    "SAC, TD3, TQC and XQC": OffPolicyActorCritic,
    "BC, IQL and CQL": Offline,
    "QLearning": BUILT_IN["QLearning"],
}


def page() -> str:
    online = [cls for cls in BUILT_IN.values() if not issubclass(cls, Offline)]
    everywhere = [
        name
        for name, first in Algorithm.declared_settings.items()
        if all(cls.declared_settings[name] == first for cls in online)
    ]
    sections = [INTRODUCTION, _table("Every module that learns in an env", online, everywhere)]
    for title, family in FAMILIES.items():
        classes = [cls for cls in BUILT_IN.values() if issubclass(cls, family)]
        names = dict.fromkeys(name for cls in classes for name in cls.declared_settings)
        own = [name for name in names if name not in everywhere or family is Offline]
        sections.append(_table(title, classes, own))
    return "\n".join(sections)


def _table(title: str, classes: list[type[Algorithm]], names: list[str]) -> str:
    rows = [f"## {title}", "", "| Argument | Default | Meaning | Assign |", "|---|---|---|---|"]
    for name in names:
        by_meaning = defaultdict(list)
        for cls in classes:
            if name in cls.declared_settings:
                by_meaning[_meaning(cls.declared_settings[name])].append(cls)
        for meaning, own in by_meaning.items():
            which = "" if own == classes else f" ({', '.join(cls.__name__ for cls in own)})"
            row = f"| `{name}`{which} | {_defaults(own, name)} | {meaning} |"
            rows.append(row.replace("[", r"\[").replace("]", r"\]"))
    return "\n".join([*rows, ""])


def _defaults(classes: list[type[Algorithm]], name: str) -> str:
    """The most common one first, and then the exceptions."""
    modules = defaultdict(list)
    for cls in classes:
        modules[cls.declared_settings[name].default_text].append(cls.__name__)
    usual, *others = sorted(modules, key=lambda text: -len(modules[text]))
    return "<br>".join([usual, *(f"{', '.join(modules[text])}: {text}" for text in others)])


def _meaning(declaration: Declaration) -> str:
    needs = f" Needs {declaration.requirement}." if declaration.requirement else ""
    when = WHEN.get(declaration.when, "any time, but not to switch a part on or off")
    return f"{declaration.description}{needs} | {when}"


if __name__ == "__main__":
    PAGE.write_text(page())
