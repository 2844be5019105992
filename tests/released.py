"""Describe the public interface. Run in a release's checkout, it writes what later ones must keep.

python -m tests.released > tests/released.json
"""

import inspect
import json
from functools import cached_property

import saeglm

# Results are returned and never built by hand, so their constructors are no part of it.
_RETURNED = {"SAEGLMMResults", "FayHerriotResults", "RComparison", "StudyResults"}


def _arguments(function):
    found = inspect.signature(function).parameters.values()
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in found
        if not each.name.startswith("_")
    ]


def _members(name, kind):
    if issubclass(kind, BaseException):
        yield name, sorted(base.__name__ for base in kind.__mro__)
        return
    yield name, None if kind.__name__ in _RETURNED else _arguments(kind)
    for member in {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}:
        if not member.startswith("_"):
            value = getattr(kind, member, None)
            is_method = inspect.isroutine(value) and not isinstance(value, cached_property)
            is_ours = getattr(value, "__module__", "").startswith("saeglm")
            yield f"{name}.{member}", _arguments(value) if is_method and is_ours else None


def _entries(module, prefix=""):
    defined = [
        name
        for name, value in vars(module).items()
        if getattr(value, "__module__", None) == module.__name__ and not name.startswith("_")
    ]
    for name in {*module.__all__, *defined}:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from _entries(value, f"{name}.")
        elif inspect.isclass(value):
            yield from _members(prefix + name, value)
        else:
            yield prefix + name, _arguments(value) if callable(value) else None


def interface():
    """By dotted name: a callable's arguments, an exception's bases, or None for an attribute."""
    return dict(sorted(_entries(saeglm)))


if __name__ == "__main__":
    lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
