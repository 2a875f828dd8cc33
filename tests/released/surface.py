"""The public surface of the installed release, as plain data. Run it to print that as JSON."""

import inspect
import json
from importlib import import_module

import msgspec
import typer

PACKAGES = ("onboard", "onboard.measure", "onboard.pipeline", "onboard.wire", "simulator")


def parameters(function):
    """Each parameter's name, whether it may be given by position, and its default."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        [
            each.name,
            each.kind != each.KEYWORD_ONLY,
            None if each.default is each.empty else repr(each.default),
        ]
        for each in listed
    ]


def names():
    """Each public name, and each public member of a class, with its parameters."""
    found = {}
    for package in PACKAGES:
        try:
            module = import_module(package)
        except ModuleNotFoundError:  # it came with a later release
            continue
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{package}.{name}"] = parameters(value)
            if isinstance(value, type):
                inherited = {*dir(Exception), *dir(tuple), *dir(msgspec.Struct)}
                for member in sorted(set(dir(value)) - inherited):
                    if not member.startswith("_"):
                        found[f"{package}.{name}.{member}"] = parameters(getattr(value, member))
    return found


def flags():
    """Each command's flags and arguments, with their defaults."""
    found = {}
    for program, application in applications().items():
        for name, command in typer.main.get_command(application).commands.items():
            found[f"{program} {name}"] = {
                flag: str(each.default)
                for each in command.params
                for flag in (*each.opts, *each.secondary_opts)
            }
    return found


def applications():
    simulator = next(
        each for each in vars(import_module("simulator._cli")).values() if isinstance(each, typer.Typer)
    )
    return {"onboard": import_module("onboard._cli").application(), "simulator": simulator}


if __name__ == "__main__":
    lines = {
        part: ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        for part, entries in {"names": names(), "flags": flags()}.items()
    }
    print("{" + ", ".join(f'"{part}": {{\n{text}\n}}' for part, text in lines.items()) + "}")
