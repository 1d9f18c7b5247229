"""Describe a module's public names. `python tests/interface.py MODULE ...`, run in a release, prints its record."""

import ast
import dataclasses
import importlib
import inspect
import json
import sys


def parameters(function):
    """List the parameters in order: `name` is required, `name=` has a default, and a `*` marks the other kinds."""
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    found = inspect.signature(function).parameters.values()
    return [stars.get(p.kind, "") + p.name + "=" * (p.default is not p.empty) for p in found]


def defined_in(module):
    names = []
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.append(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            names += [part.id for target in targets for part in ast.walk(target) if isinstance(part, ast.Name)]
    return names


def describe(module):
    """Map each name to its parameters, or to None if it is no function or class."""
    record = {}
    for name in defined_in(module):
        thing = getattr(module, name)
        own = getattr(thing, "__module__", None) == module.__name__ and callable(thing)
        is_warning = inspect.isclass(thing) and issubclass(thing, Warning)
        record[name] = " ".join(parameters(thing)) if own and not is_warning else None
        if own and inspect.isclass(thing):
            fields = {field.name for field in dataclasses.fields(thing)} if dataclasses.is_dataclass(thing) else set()
            for member in sorted(vars(thing).keys() - fields):
                value = getattr(thing, member)
                if not member.startswith("_"):
                    is_method = inspect.isfunction(value) or inspect.ismethod(value)
                    record[f"{name}.{member}"] = " ".join(parameters(value)) if is_method else None
    return record


if __name__ == "__main__":
    sys.path.insert(0, ".")
    print(json.dumps({name: describe(importlib.import_module(name)) for name in sys.argv[1:]}, indent=0))
