"""The public names and signatures. A release may add to `surface.txt`, but not change it."""

import inspect
from pathlib import Path

import swdb
from swdb import formats
from swdb.cli.app import app


def signature(function):
    def shown(parameter):
        return parameter.replace(annotation=inspect.Parameter.empty)

    return str(inspect.Signature(list(map(shown, inspect.signature(function).parameters.values()))))


def describe(name, thing):
    if not inspect.isclass(thing):
        yield name + signature(thing)
    elif issubclass(thing, Exception):
        yield f"{name}: {', '.join(base.__name__ for base in thing.__bases__)}"
    elif issubclass(thing, tuple) or hasattr(thing, "__dataclass_fields__"):
        yield name + signature(thing)
    else:
        for member, value in sorted(vars(thing).items()):
            is_public = not member.startswith("_") or member.endswith("__")
            if is_public and isinstance(value, property):
                yield f"{name}.{member}"
            elif is_public and inspect.isfunction(value) and member != "__init__":
                yield f"{name}.{member}{signature(value)}"


def surface():
    for name in swdb.__all__:
        yield from describe(name, getattr(swdb, name))
    for name in formats.__all__:
        yield from describe(f"formats.{name}", getattr(formats, name))
    for name, command in sorted(app.commands.items()):
        yield f"swdb {name} {' '.join('|'.join(x.opts) for x in command.params)}".strip()


def test_the_public_surface_is_as_recorded():
    assert list(surface()) == Path(__file__).with_name("surface.txt").read_text().splitlines()
