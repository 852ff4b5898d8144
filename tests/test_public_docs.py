import inspect
import re
from importlib import import_module

import pytest

from qw_bluesky import CoinTable
from qw_bluesky.devices import Bench
from qw_bluesky.lab.imports import Analysis
from qw_bluesky.lab.runs import Run, Runs
from qw_bluesky.lab.session import Lab
from qw_bluesky.lab.tag_files import TagFile

MODULES = [
    "qw_bluesky",
    "qw_bluesky.devices",
    "qw_bluesky.devices.conformance",
    "qw_bluesky.devices.drivers.kit",
    "qw_bluesky.entropy",
    "qw_bluesky.plans",
    "qw_bluesky.plans.kit",
    "qw_bluesky.results",
    "qw_bluesky.walk",
]
CLASSES = [Analysis, Bench, CoinTable, Lab, Run, Runs, TagFile]


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("qw_bluesky")


def exported(module):
    """The names in `__all__`, or without one the public names that the module defines."""
    if hasattr(module, "__all__"):
        return module.__all__
    return [
        name
        for name, thing in vars(module).items()
        if not name.startswith("_") and getattr(thing, "__module__", None) == module.__name__
    ]


def public_callables():
    """Each public function, class and method, once, by its full name."""
    things = list(CLASSES)
    for module in map(import_module, MODULES):
        things += [getattr(module, name) for name in exported(module)]
    for owner in CLASSES:
        members = inspect.getmembers(owner, inspect.isroutine)
        things += [method for name, method in members if not name.startswith("_")]
    return {
        f"{thing.__module__}.{thing.__qualname__}": thing
        for thing in things
        if (inspect.isclass(thing) or inspect.isroutine(thing)) and is_ours(thing)
    }


def parameters(thing):
    """What the caller can pass. A constructor from another library is that library's to explain."""
    if inspect.isclass(thing):
        thing = thing.__init__
        if not is_ours(thing):
            return set()
    names = inspect.signature(thing).parameters
    return {name for name in names if name != "self" and not name.startswith("_")}


def documented(docstring):
    """The names in a numpy docstring's Parameters and Other Parameters sections."""
    _, *sections = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.cleandoc(docstring), flags=re.MULTILINE)
    names = set()
    for heading, body in zip(sections[::2], sections[1::2], strict=True):
        if heading in ("Parameters", "Other Parameters"):
            # An entry is an unindented line of names, with an indented description below it.
            for entry in re.findall(r"^([^\s:][^:\n]*).*\n +\S", body, flags=re.MULTILINE):
                names.update(name.strip(" *\\") for name in entry.split(","))
    return names


PUBLIC = public_callables()


@pytest.mark.parametrize("name", sorted(PUBLIC))
def test_a_public_callable_documents_its_parameters(name):
    thing = PUBLIC[name]
    assert thing.__doc__, f"{name} has no docstring"
    missing = parameters(thing) - documented(thing.__doc__)
    assert not missing, f"{name} does not describe {sorted(missing)} under Parameters"


def test_only_described_names_under_parameters_count():
    docstring = """Do something with `angle`.

    Parameters
    ----------
    table, target : array
        Two at once.
        indented : not a name
    bare
    **options
        The rest.

    Returns
    -------
    result
        Not a parameter.
    """
    assert documented(docstring) == {"table", "target", "options"}
