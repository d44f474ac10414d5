"""The public names and signatures. A release may add to `surface.txt`, but not change it."""

import importlib
import inspect
from pathlib import Path

import pytest

import swdb
from swdb import formats
from swdb.cli.app import app

RECORDED = Path(__file__).with_name("surface.txt").read_text().splitlines()
INTEGRATIONS = {
    "dask": "distributed",
    "haystack": "haystack",
    "langchain": "langchain_core",
    "pyterrier": "pyterrier",
}


def signature(function):
    def shown(parameter):
        return parameter.replace(annotation=inspect.Parameter.empty)

    return str(inspect.Signature(list(map(shown, inspect.signature(function).parameters.values()))))


def members_of(kind):
    """Includes the members that an adapter inherits from a private class of its own."""
    bases = [x for x in kind.__mro__[1:] if x.__module__.startswith("swdb.integrations")]
    return {name: value for x in [*bases, kind] for name, value in vars(x).items()}


def describe(name, thing):
    if not inspect.isclass(thing):
        yield name + signature(thing)
    elif issubclass(thing, Exception):
        yield f"{name}: {', '.join(base.__name__ for base in thing.__bases__)}"
    else:
        is_value = issubclass(thing, tuple) or hasattr(thing, "__dataclass_fields__")
        if thing not in (swdb.Collection, swdb.Database):
            yield name + signature(thing if is_value else thing.__init__)
        for member, value in sorted(members_of(thing).items()):
            value = getattr(value, "__func__", value)
            is_special = member.endswith("__") and member != "__init__" and not is_value
            if member.startswith("_") and not is_special:
                continue
            if isinstance(value, property):
                yield f"{name}.{member}"
            elif inspect.isfunction(value):
                yield f"{name}.{member}{signature(value)}"


def surface():
    for name in swdb.__all__:
        yield from describe(name, getattr(swdb, name))
    for name in formats.__all__:
        yield from describe(f"formats.{name}", getattr(formats, name))
    for name, command in sorted(app.commands.items()):
        yield f"swdb {name} {' '.join('|'.join(x.opts) for x in command.params)}".strip()


def surface_of(integration):
    module = importlib.import_module(f"swdb.integrations.{integration}")
    for name in module.__all__:
        yield from describe(f"integrations.{integration}.{name}", getattr(module, name))


def undocumented(module):
    for name in module.__all__:
        thing = getattr(module, name)
        members = vars(thing).items() if inspect.isclass(thing) else ()
        public = {x: getattr(value, "__func__", value) for x, value in members if x[0] != "_"}
        for member, value in {"": thing, **public}.items():
            if (callable(value) or isinstance(value, property)) and not value.__doc__:
                yield f"{name}.{member}"


@pytest.mark.parametrize("name", ["", ".formats", *(f".integrations.{x}" for x in INTEGRATIONS)])
def test_every_public_name_has_a_docstring(name):
    pytest.importorskip(INTEGRATIONS.get(name.rpartition(".")[2], "swdb"))
    assert list(undocumented(importlib.import_module(f"swdb{name}"))) == []


def test_the_public_surface_is_as_recorded():
    assert list(surface()) == [x for x in RECORDED if not x.startswith("integrations.")]


@pytest.mark.parametrize("name", INTEGRATIONS)
def test_each_integrations_surface_is_as_recorded(name):
    pytest.importorskip(INTEGRATIONS[name])
    assert list(surface_of(name)) == [x for x in RECORDED if x.startswith(f"integrations.{name}.")]
