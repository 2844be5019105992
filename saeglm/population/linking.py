"""Relates a population's columns to the model's groupings and to the rows of the result. Private.

Groups and domains are known by 64-bit identities that depend on their codes alone. So chunks agree
on them without meeting, and they key the random numbers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from saeglm.errors import InputError, check_choice
from saeglm.formula.design import Design
from saeglm.tables.codes import CodeMatcher, hash_codes
from saeglm.tables.columns import factorize, require_columns
from saeglm.tables.keys import column_names

_ODD = np.uint64(0x9E3779B97F4A7C15)


def combine(first: np.ndarray, second: np.ndarray | int) -> np.ndarray:
    """One identity from two."""
    return pd.util.hash_array(first * _ODD + np.asarray(second).astype(np.uint64) + np.uint64(1))


def distinct(identity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the identities as they first appear, and give the first row of each."""
    number, values = pd.factorize(identity)
    first = np.empty(len(values), dtype=np.int64)
    first[number[::-1]] = np.arange(len(number))[::-1]
    return number, first


@dataclass(frozen=True, eq=False)
class Places:
    """Where each of n rows stands among the groups.

    Attributes
    ----------
    group : (levels, n) int
        Its group of the `Tree` in each level that the population identifies, or -1 if that is new.
    identity : (levels, n) uint64
    """

    group: np.ndarray
    identity: np.ndarray

    @property
    def known(self) -> np.ndarray:
        """(n,): the deepest surveyed group, or -1."""
        return self.group.max(axis=0)

    @property
    def new(self) -> np.ndarray:
        """(n, levels): the identities of the new groups, and zero for the others."""
        return np.ascontiguousarray(np.where(self.group < 0, self.identity, np.uint64(0)).T)

    def take(self, rows: np.ndarray | slice) -> Places:
        """Some of the rows."""
        return Places(self.group[:, rows], self.identity[:, rows])


@dataclass(frozen=True, eq=False)
class Layout:
    """How one population is read for one request.

    Attributes
    ----------
    depth : int
        The number of groupings that the population identifies. The others are hidden.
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

    @property
    def survey_groups(self) -> np.ndarray:
        """(L, n): each fitted row's group in every level. Rows are in the order of their groups."""
        return self.design.problem.tree.row_groups

    def bulk(self) -> np.ndarray:
        """(n,): `bulk_of` the fitted rows."""
        return self.bulk_of(self.design.problem.trials, self.design.problem.offset)

    def bulk_of(self, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """What adds up when rows are merged: trials, or a count's exposure, however it is given."""
        if self.design.problem.family.name != "poisson":
            return trials
        return np.exp(offset.clip(-200, 200))

    def locate(self, frame: pd.DataFrame, matcher: CodeMatcher) -> Places:
        """The groups of a population's rows."""
        group = np.full((self.depth, len(frame)), -1)
        found = matcher.match(frame)
        first = self.design.problem.tree.level_start[: self.link, None]
        group[: self.link] = np.where(found < 0, -1, found + first)
        return self.identify(group, frame)

    def identify(self, group: np.ndarray, frame: pd.DataFrame) -> Places:
        """Surveyed groups are known by their numbers, and new ones by their parents and codes."""
        identity = np.empty(group.shape, dtype=np.uint64)
        above = np.zeros(group.shape[1], dtype=np.uint64)
        for level, numbers in enumerate(group):
            identity[level] = combine(np.zeros_like(above), numbers)
            if (new := numbers < 0).any():
                codes = frame[self.design.groupings[level]][new]
                identity[level, new] = combine(above[new], hash_codes(codes))
            above = identity[level]
        return Places(group, identity)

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
        design, groups = self.design, self.survey_groups
        part = np.zeros(groups.shape[1], dtype=np.uint64)
        for name in set(self.other_keys) & set(design.data.columns):
            part = combine(part, factorize(design.data[name])[0][design.order])
        sizes = np.ones(len(groups))
        for level in range(self.depth, len(groups)):
            totals = np.bincount(distinct(combine(part, groups[level]))[0], amount)
            sizes[level] = totals @ totals / totals.sum()
        return sizes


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
