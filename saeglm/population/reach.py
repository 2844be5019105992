"""Decides how far a population identifies each term, and how far its codes are linked. Private."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from saeglm.core.terms.base import Grouping, Term
from saeglm.core.terms.spatial import Spatial
from saeglm.core.terms.structured import Structure
from saeglm.core.terms.student import student_of
from saeglm.errors import InputError, check_choice, listing, misspelt
from saeglm.formula.design import Design
from saeglm.tables.columns import require_columns

Linked = str | Sequence[str] | None


@dataclass(frozen=True, eq=False)
class Reach:
    """One term's chain of groupings, and what a population knows of it.

    Attributes
    ----------
    first : int
        The position of its top grouping among those of all terms.
    keys : tuple of DataFrame
        For each grouping of the chain, a row for each group.
    time : str or None
        For a series, the column of its times.
    depth : int
        How many of the groupings the population identifies. The others are hidden.
    link : int
        The number of groupings whose codes mean the same as the survey's.
    """

    term: Term
    first: int
    keys: tuple[pd.DataFrame, ...]
    time: str | None
    depth: int
    link: int

    @property
    def chain(self) -> Sequence[Grouping]:
        """Its groupings, bar the slopes."""
        return self.term.groupings[: len(self.keys)]

    @property
    def slopes(self) -> Sequence[Grouping]:
        """The groupings whose effects multiply a covariate."""
        return self.term.groupings[len(self.keys) :]

    @property
    def names(self) -> list[str]:
        """Those of the chain."""
        return [grouping.name for grouping in self.chain]

    @property
    def is_map(self) -> bool:
        """Whether its top groups are the areas of a map."""
        return isinstance(structure_of(self.term), Spatial)

    def columns(self, depth: int) -> list[str]:
        """The columns that identify the first `depth` groupings."""
        return list(self.keys[depth - 1].columns) if depth else []

    def survey_groups(self) -> np.ndarray:
        """(levels, n): each fitted row's groups."""
        return np.array([grouping.first + grouping.rows for grouping in self.chain])


def structure_of(term: Term) -> Structure | None:
    """What relates the effects of a term's top groups, unless they are independent intercepts."""
    return getattr(term, "structure", None)


def whole_reaches(design: Design) -> tuple[Reach, ...]:
    """Each term as the survey knows it."""
    reaches, first = [], 0
    for term in design.problem.terms:
        depth = sum(grouping.covariate is None for grouping in term.groupings)
        keys, structure = design.keys[first : first + depth], structure_of(term)
        time = keys[0].columns[-1] if structure and "times" in structure.facts else None
        reaches.append(Reach(term, first, keys, time, depth, depth))
        first += len(term.groupings)
    return tuple(reaches)


def identify(design: Design, header: pd.DataFrame) -> list[Reach]:
    """The terms at the depths that a table has. Those above its deepest must all be there."""
    reaches = []
    for reach in whole_reaches(design):
        own = [set(reach.columns(at + 1)) - set(reach.columns(at)) for at in range(reach.depth)]
        depth = max((at + 1 for at, c in enumerate(own) if c <= set(header.columns)), default=0)
        require_columns(header, reach.columns(depth), "the population")
        if reach.time is not None and not depth:
            _refuse_absent(reach, header, "says where in the series each row stands")
        reaches.append(replace(reach, depth=depth, link=min(depth, 1)))
    return reaches


def require_areas(reaches: Sequence[Reach], header: pd.DataFrame) -> None:
    """Refuse a population with no grouping, or without one whose effects cannot be hidden."""
    if not any(reach.depth for reach in reaches):
        require_columns(header, reaches[0].columns(1), "the population")
    for reach in reaches:
        if reach.is_map and not reach.depth:
            _refuse_absent(reach, header, "places each row on the map")
        if (reach.slopes or student_of(reach.term)) and not reach.depth:
            _refuse_absent(
                reach,
                header,
                f"says who shares {'a slope' if reach.slopes else 'an effect'}. Codes that the "
                "survey lacks get new effects, and so do all of them if a list in linked= leaves "
                "the grouping out",
            )


def link(
    reaches: Sequence[Reach], header: pd.DataFrame, linked: Linked, proven: bool = False
) -> tuple[Reach, ...]:
    """Apply `linked` to the result of `identify`. `proven`: flags will prove the areas' link."""
    given = check_linked(reaches, linked)
    named = [max((i + 1 for i, n in enumerate(r.names) if n in given), default=0) for r in reaches]
    columns = set(given)
    for reach, depth in zip(reaches, named, strict=True):
        if depth > reach.depth:
            lacked = [name for name in reach.columns(depth) if name not in header.columns]
            remedy = f"use linked={reach.names[reach.depth - 1]!r}"
            raise InputError(
                f"linked={linked!r}, but the population has no column {lacked[-1]!r}. Add it, or "
                f"{remedy if reach.depth else 'leave it out of linked='}."
            )
        # The codes of a map or of times cannot be meant otherwise.
        columns |= set(reach.columns(depth or int(reach.is_map or reach.time is not None)))
    is_meant = [reach.depth > 0 and set(reach.columns(1)) <= columns for reach in reaches]
    if not isinstance(linked, list | tuple):
        is_there = [reach.depth > 0 for reach in reaches]
        if not all(is_there) and (linked is None or is_meant != is_there):
            raise _absent_error(reaches, header, linked)
        is_meant = is_there
    if not any(is_meant):
        raise InputError(f"linked={linked!r} must name at least one grouping, such as the areas.")

    found = []
    for at, (reach, depth) in enumerate(zip(reaches, named, strict=True)):
        if is_meant[at] and not depth:
            if reach.depth > 1 and not (proven and at == is_meant.index(True)):
                raise _ambiguous_error(reach, len(reaches) > 1)
            depth = reach.depth
        found.append(replace(reach, link=depth))
    return tuple(found)


def check_linked(reaches: Sequence[Reach], linked: Linked) -> list[str]:
    """The names in `linked`, each of which is a grouping or a column of a top one."""
    given: Any = [] if linked is None else linked if isinstance(linked, list | tuple) else [linked]
    choices = [name for reach in reaches for name in (*reach.names, *reach.columns(1))]
    for name in given:
        check_choice("linked", name, list(dict.fromkeys(choices)))
    return list(given)


def _lacked(reaches: Sequence[Reach], header: pd.DataFrame) -> str:
    columns = [name for reach in reaches for name in reach.columns(1) if name not in header.columns]
    meant = misspelt(columns[0], list(map(str, header.columns)))
    hint = "" if meant is None else f" Did you mean {meant!r}?"
    return f"The population has no column {listing(dict.fromkeys(columns))}.{hint}"


def _refuse_absent(reach: Reach, header: pd.DataFrame, purpose: str) -> None:
    raise InputError(
        f"{_lacked([reach], header)} The term {reach.term.label} cannot be integrated over, so "
        f"add the column, which {purpose}."
    )


def _absent_error(reaches: Sequence[Reach], header: pd.DataFrame, linked: Linked) -> InputError:
    absent = [reach for reach in reaches if not reach.depth]
    there = [linked if linked in r.names else r.names[0] for r in reaches if r.depth]
    return InputError(
        f"{_lacked(absent, header)} If {listing([reach.names[0] for reach in absent])} describes "
        "its people, add it, as in a table of cells: Census(data, count=...). If it belongs to the "
        "survey alone, as an interviewer does, list the groupings that are there, with "
        f"linked={there!r}, and its effects are integrated over."
    )


def _ambiguous_error(reach: Reach, has_others: bool) -> InputError:
    names = reach.names[: reach.depth]
    choices = [
        f"  linked={name!r}: {name} codes mean the same in both tables, and every "
        f"{names[level + 1]} of the population is treated as one that was not surveyed."
        for level, name in enumerate(names[:-1])
    ]
    choices.append(
        f"  linked={names[-1]!r}: a {names[-1]} of the population is the very one that has its "
        "code in the survey."
    )
    choices += ["To name several, give a list with one grouping of each term."] * has_others
    return InputError(
        f"The population has the groupings {'/'.join(names)}, and codes that look alike need not "
        "mean the same. Name the deepest grouping whose codes it shares with the survey:\n"
        + "\n".join(choices)
    )
