"""Relates a population's columns to the model's groupings and to the rows of the result. Private.

Groups and domains are known by 64-bit identities that depend on their codes alone. So chunks agree
on them without meeting, and they key the random numbers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from saeglm.core.terms.base import Term
from saeglm.errors import InputError, check_choice
from saeglm.formula.design import Design
from saeglm.tables.codes import CodeMatcher, hash_codes
from saeglm.tables.columns import factorize, require_columns
from saeglm.tables.keys import column_names

_ODD = np.uint64(0x9E3779B97F4A7C15)


def combine(first: np.ndarray, second: np.ndarray | int) -> np.ndarray:
    """One identity from two."""
    mixed = first * _ODD + np.asarray(second).astype(np.uint64) + np.uint64(1)
    return pd.util.hash_array(mixed.ravel()).reshape(mixed.shape)


def distinct(identity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the identities as they first appear, and give the first row of each."""
    number, values = pd.factorize(identity)
    first = np.empty(len(values), dtype=np.int64)
    first[number[::-1]] = np.arange(len(number))[::-1]
    return number, first


@dataclass(frozen=True, eq=False)
class Places:
    """Where each of n rows stands among the groups of a term.

    Attributes
    ----------
    group : (levels, n) int
        Its group in each of the term's groupings that the population identifies; -1 if it is new.
    identity : (levels, n) uint64
    depth : int
        The number of the term's groupings, the hidden ones included.
    others : tuple of Places
        In the first term's, those of the other terms.
    """

    group: np.ndarray
    identity: np.ndarray
    depth: int
    others: tuple[Places, ...] = ()

    @property
    def terms(self) -> tuple[Places, ...]:
        """The places in every term."""
        return self, *self.others

    @property
    def top(self) -> np.ndarray:
        """(n,): the top group, or -1."""
        return self.group[:1].max(axis=0, initial=-1)

    @property
    def known(self) -> np.ndarray:
        """(n,): the deepest surveyed group, or -1."""
        return self.group.max(axis=0, initial=-1)

    @property
    def known_by_term(self) -> np.ndarray:
        """(n, terms): `known` in each."""
        return np.column_stack([term.known for term in self.terms])

    @property
    def hidden(self) -> np.ndarray:
        """(L,): among the groupings of all terms, those that are not identified."""
        return np.concatenate([np.arange(term.depth) >= len(term.group) for term in self.terms])

    @property
    def new(self) -> np.ndarray:
        """(n, L): the identities of the new groups, and zero for the others."""
        new = np.zeros((self.group.shape[1], len(self.hidden)), dtype=np.uint64)
        new[:, ~self.hidden] = np.vstack(
            [term.identity * (term.group < 0) for term in self.terms]
        ).T
        return new

    def take(self, rows: np.ndarray | slice) -> Places:
        """Some of the rows."""
        others = tuple(term.take(rows) for term in self.others)
        return Places(self.group[:, rows], self.identity[:, rows], self.depth, others)


@dataclass(frozen=True, eq=False)
class Layout:
    """How one population is read for one request.

    Attributes
    ----------
    depth : int
        How many of the first term's groupings the population identifies. The others are hidden.
    link : int
        The number of groupings whose codes mean the same as the survey's.
    keys : tuple of str
        The columns that label a domain: those asked for, and the parents of any grouping.
    """

    design: Design
    depth: int
    link: int
    keys: tuple[str, ...]

    @property
    def term(self) -> Term:
        """The first term, whose top groups are the areas."""
        return self.design.problem.terms[0]

    @property
    def groupings(self) -> list[str]:
        """The groupings that the population identifies."""
        return list(self.design.groupings[: self.depth])

    @cached_property
    def key_depth(self) -> int:
        """The number of groupings among the keys."""
        return sum(name in self.keys for name in self.design.groupings)

    @cached_property
    def other_keys(self) -> list[str]:
        """The keys that are not groupings."""
        return [name for name in self.keys if name not in self.design.groupings]

    @cached_property
    def survey_groups(self) -> np.ndarray:
        """(L, n): each fitted row's group in every level. Rows are in the order of their groups."""
        return _numbered(self.term)

    def bulk(self) -> np.ndarray:
        """(n,): `bulk_of` the fitted rows."""
        return self.bulk_of(self.design.problem.trials, self.design.problem.offset)

    def bulk_of(self, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """What adds up when rows are merged: trials, or a count's exposure, however it is given."""
        if self.design.problem.family.size != "exposure":
            return trials
        return np.exp(offset.clip(-200, 200))

    def locate(self, frame: pd.DataFrame, matcher: CodeMatcher) -> Places:
        """The groups of a population's rows."""
        places = _locate(self.term, self.groupings, matcher.match(frame), frame, 0)
        others, level = [], len(self.design.groupings)
        for term in self.design.problem.terms[1:]:
            names = list(takewhile(frame.columns.__contains__, (g.name for g in term.groupings)))
            found: Any = self.design.matcher(level + len(names)).match(frame) if names else []
            others.append(_locate(term, names, found, frame, level))
            level += len(term.groupings)
        return replace(places, others=tuple(others))

    def fitted_places(self) -> Places:
        """The groups of the rows in the fit. Those of a grouping that is not linked are all one."""
        first, *others = (
            Places(group, combine(np.zeros(group.shape, np.uint64), group), len(group))
            for group in map(_numbered, self.design.problem.terms)
        )
        group, identity = first.group[: self.depth], first.identity[: self.depth]
        for level in range(self.link, self.depth):
            group[level], identity[level] = -1, combine(identity[level - 1], 0)
        return Places(group, identity, first.depth, tuple(others))

    def domains(self, places: Places, labels: pd.DataFrame) -> np.ndarray:
        """The identity of each row's domain. `labels` has the keys that are not groupings."""
        identity = np.zeros(places.group.shape[1], dtype=np.uint64)
        if self.key_depth:
            identity = places.identity[self.key_depth - 1]
        for name in sorted(self.other_keys):
            identity = combine(identity, hash_codes(labels[name]))
        return identity

    def group_sizes(self, amount: np.ndarray | None) -> np.ndarray:
        """(L,): the rows (or `amount`) of one domain in the average one's group, in the survey.

        The population does not give this for its hidden groupings, and their variance needs it.
        """
        design, groups = self.design, np.array([g.rows for g in self.design.problem.groupings])
        part = np.zeros(groups.shape[1], dtype=np.uint64)
        for name in set(self.other_keys) & set(design.data.columns):
            part = combine(part, factorize(design.data[name])[0][design.order])
        sizes = np.ones(len(groups))
        for level in range(self.depth, len(groups)):
            totals = np.bincount(distinct(combine(part, groups[level]))[0], amount)
            sizes[level] = totals @ totals / totals.sum()
        return sizes


def _numbered(term: Term) -> np.ndarray:
    return np.array([grouping.first + grouping.rows for grouping in term.groupings])


def _locate(term: Term, names: list[str], found: Any, frame: pd.DataFrame, salt: int) -> Places:
    """Surveyed groups are known by their numbers, and new ones by their parents and codes.

    `found` has a row for each linked grouping. The `salt` keeps different terms' new groups apart.
    """
    group = np.full((len(names), len(frame)), -1)
    for level, numbers in enumerate(found):
        group[level] = np.where(numbers < 0, -1, numbers + term.groupings[level].first)
    identity, above = (
        combine(np.zeros(group.shape, np.uint64), group),
        np.full(len(frame), salt, np.uint64),
    )
    for name, own, new in zip(names, identity, group < 0, strict=True):
        if new.any():
            own[new] = combine(above[new], hash_codes(frame[name][new]))
        above = own
    return Places(group, identity, len(term.groupings))


def resolve_layout(
    design: Design, header: pd.DataFrame, by: object, linked: str | None, proven: bool = False
) -> Layout:
    """Check `by` and `linked` against the population's columns, which `header` has.

    `proven` says that flagged rows will prove the link.
    """
    depth = identified_depth(design, header)
    keys = resolve_keys(design, by)
    require_columns(header, keys, "the population")
    return Layout(design, depth, resolve_link(design, depth, linked, proven), keys)


def identified_depth(design: Design, header: pd.DataFrame) -> int:
    """The number of groupings that a table has. Those above its deepest must all be there."""
    present = [level for level, name in enumerate(design.groupings) if name in header.columns]
    depth = max(present, default=0) + 1
    require_columns(header, design.groupings[:depth], "the population")
    return depth


def resolve_keys(design: Design, by: object) -> tuple[str, ...]:
    """The columns of `by`, each grouping after its parents."""
    keys: list[str] = []
    for name in design.groupings[:1] if by is None else column_names("by", by):
        parents = design.groupings.index(name) if name in design.groupings else 0
        keys += [*design.groupings[:parents], name]
    return tuple(dict.fromkeys(keys))


def resolve_link(design: Design, depth: int, linked: str | None, proven: bool = False) -> int:
    """The number of groupings that are linked."""
    names: Sequence[str] = design.groupings
    if linked is None:
        if depth == 1 or proven:
            return depth
        choices = [
            f"  linked={name!r}: {name} codes mean the same in both tables, and every "
            f"{names[level + 1]} of the population is treated as one that was not surveyed."
            for level, name in enumerate(names[: depth - 1])
        ]
        choices.append(
            f"  linked={names[depth - 1]!r}: a {names[depth - 1]} of the population is the very "
            "one that has its code in the survey."
        )
        raise InputError(
            f"The population has the groupings {'/'.join(names[:depth])}, and codes that look "
            "alike need not mean the same. Name the deepest grouping whose codes it shares with "
            "the survey:\n" + "\n".join(choices)
        )
    check_choice("linked", linked, names)
    if names.index(linked) >= depth:
        raise InputError(
            f"linked={linked!r}, but the population has no column {linked!r}. Add it, or use "
            f"linked={names[depth - 1]!r}."
        )
    return names.index(linked) + 1
