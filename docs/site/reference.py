"""Which names the generated reference shows. Their text comes from the docstrings."""

import functools
import inspect

import wpcn_jax
from wpcn_jax.checks.ascent import History
from wpcn_jax.models.batteries.entry import BatterySolution
from wpcn_jax.studies.result import Result

MODULES = [
    "wpcn_jax",
    *(f"wpcn_jax.{name}" for name in ("baselines", "causal", "channels", "env", "gym")),
    *(f"wpcn_jax.{name}" for name in ("harvesters", "io", "offloading", "plot", "schemes")),
    *("wpcn_jax.torch", "wpcn_jax.torch.offloading"),
]

RETURNED = [BatterySolution, History, Result]
"""Classes that users get from a public function, and never build."""

MEMBERS = {
    "Budgeted": "decide allocate",
    "Causal": "init step allocate",
    "Concave": "harvest",
    "GradientAscent": "history",
    "Harvester": "__call__",
    "Memoryless": "decide allocate",
    "MultiAntennaProblem": "gains antennas along",
    "OnlineState": "multiplier overspent",
    "Params": "epochs nodes observation_size action_size replace",
    "Problem": "epochs nodes dtype replace as_in_droo",
    "Result": "bit_rate bits_per_joule row curve_point",
    "Scheme": "allocate objective",
    "Score": "share std_error",
    "Solution": "power tau0 tau",
    "Status": "message",
    "StraightLines": "points",
    "Study": "read from_dict",
    "WPCNEnv": "reset step episode",
    "WPCNVectorEnv": "episode",
}
"""The public methods and properties, by their class's name. The others serve the solver."""


def lookup(path):
    return functools.reduce(getattr, path.split(".")[1:], wpcn_jax)


def entries(module):
    """Each public function or class of a module: its path, itself, and its public members."""
    found = {f"{module}.{name}": lookup(f"{module}.{name}") for name in lookup(module).__all__}
    if module == "wpcn_jax":
        found |= {f"{each.__module__}.{each.__name__}": each for each in RETURNED}
    for path, value in found.items():
        if not inspect.ismodule(value):
            members = MEMBERS.get(path.rpartition(".")[2], "").split()
            yield path, value, [name for name in members if hasattr(value, name)]


def page(module):
    """The page of one module, in reStructuredText."""
    text = f"{module}\n{'=' * len(module)}\n\n.. automodule:: {module}\n"
    for path, value, members in entries(module):
        text += f"\n.. auto{'class' if inspect.isclass(value) else 'function'}:: {path}\n"
        text += "".join(
            f"\n   .. auto{'method' if callable(getattr(value, name)) else 'property'}:: {name}\n"
            for name in members
        )
    return text
