"""Describes the public names, signatures and flags. Each stored/*/api.json is its output."""

import inspect
import json
from importlib import import_module

import typer

from ris_cli.app import app

PACKAGES = ("ris_gym", "ris_baselines", "ris_agents", "ris_cli")
MODULES = (*PACKAGES, "ris_baselines.plots", "ris_agents.functional")
KINDS = ("TransRIS", "TransRISMobile", "TransRISMultiFeed", "TransRISPilot")
ENVS = {
    "ris_gym.env": [f"{kind}Env" for kind in KINDS],
    "ris_gym.vector": [f"{kind}VectorEnv" for kind in KINDS],
}


def parameters(function):
    """Return [name, kind, default] for each parameter, or None for what is not called."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in found
    ]


def members(kind):
    """Return the public members that ris-gym itself defines on a class."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("ris_")]
    return sorted({name for base in own for name in vars(base) if not name.startswith("_")})


def names():
    modules = {module: import_module(module).__all__ for module in MODULES} | ENVS
    found = {}
    for module, listed in modules.items():
        for name in listed:
            value = getattr(import_module(module), name)
            is_class = inspect.isclass(value)
            found[f"{module}.{name}"] = parameters(value.__init__ if is_class else value)
            for member in members(value) if is_class else ():
                found[f"{module}.{name}.{member}"] = parameters(getattr(value, member))
    return found


def flags():
    return {
        f"{name} {flag}": [each.required, str(each.default)]
        for name, command in typer.main.get_command(app).commands.items()
        for each in command.params
        for flag in [*each.opts, *each.secondary_opts]
    }


if __name__ == "__main__":
    print(json.dumps({"names": names(), "flags": flags()}).replace('], "ris_', '],\n"ris_'))
