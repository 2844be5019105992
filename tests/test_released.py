"""Every call that worked in the last release still binds to the same arguments."""

import json
from pathlib import Path

import pytest

from tests.released import interface

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())
# Defaults that gave a wrong result, and the ones that replaced them.
CORRECTED = {("fay_herriot", "smooth"): "None"}


def breaks(name, old, new):
    """The ways in which a call written for the arguments `old` could fail with `new`."""
    if old and isinstance(old[0], str):
        return [f"no longer a {base}" for base in old if base not in new]
    found, now = [], {each[0]: (place, *each[1:]) for place, each in enumerate(new)}
    for place, (argument, kind, default) in enumerate(old):
        if argument not in now:
            found.append(f"{argument} is gone")
            continue
        new_place, new_kind, new_default = now.pop(argument)
        if new_kind != kind or (kind.startswith("POSITIONAL") and new_place != place):
            found.append(f"{argument} has moved")
        if default is not None and new_default != CORRECTED.get((name, argument), default):
            found.append(f"{argument} has another default")
    required = [n for n, (_, kind, default) in now.items() if default is None and "VAR" not in kind]
    return found + [f"{argument} is new and required" for argument in required]


def test_every_released_name_and_argument_is_kept():
    now = interface()
    assert [name for name in RELEASED if name not in now] == []
    faults = {name: breaks(name, old, now[name]) for name, old in RELEASED.items() if old}
    assert {name: found for name, found in faults.items() if found} == {}


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda old: old[1:], "formula is gone"),
        (lambda old: [old[1], old[0], *old[2:]], "formula has moved"),
        (
            lambda old: [*old[:2], [*old[2][:2], "'poisson'"], *old[3:]],
            "family has another default",
        ),
        (lambda old: [*old, ["map", "KEYWORD_ONLY", None]], "map is new and required"),
    ],
)
def test_a_break_is_noticed(change, fault):
    old = RELEASED["sae_glmm"]
    assert fault in breaks("sae_glmm", old, change(old))
