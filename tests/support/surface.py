"""The public names, with the public members of each class."""

import inspect

import tapeseal

MODULES = [tapeseal, tapeseal.errors, tapeseal.providers, tapeseal.runtime]


def members(value):
    ours = [base for base in value.__mro__ if base.__module__.startswith("tapeseal")] if inspect.isclass(value) else []
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith(("_", "model_")))


def listing():
    pairs = ((f"{module.__name__}.{name}", getattr(module, name)) for module in MODULES for name in module.__all__)
    return "".join(" ".join([name, *members(value)]) + "\n" for name, value in pairs)
