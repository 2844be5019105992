"""Relates a population's columns to the model's groupings and to the rows of the result. Private.

Groups and domains are known by 64-bit identities that depend on their codes alone. So chunks agree
on them without meeting, and they key the random numbers.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from saeglm.core.terms.base import Term
from saeglm.formula.design import Design
from saeglm.formula.nesting import lie_within
from saeglm.population.reach import Linked, Reach, identify, link, require_areas, whole_reaches
from saeglm.tables.codes import hash_codes
from saeglm.tables.columns import factorize, numeric_column, require_columns
from saeglm.tables.keys import column_names
from saeglm.tables.spellings import spell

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


def is_first(groups: np.ndarray) -> np.ndarray:
    """Whether each row is the first of its group."""
    return ~pd.Index(groups).duplicated()


@dataclass(frozen=True, eq=False)
class Places:
    """Where each of n rows stands among the groups of a term.

    A group is known if the fit has its effect: it was surveyed, or is on the map or in a series.

    Attributes
    ----------
    group : (levels, n) int
        Its group in each of the term's groupings that the population identifies; -1 if it is new.
    identity : (levels, n) uint64
    depth : int
        The number of the term's groupings, the hidden ones included.
    series : (3, n) int or None
        For a series: its number or -1, its identity, and the row's step in it.
    slopes : (q, n) float or None
        The covariates of its slopes. See `Layout.with_slopes`.
    others : tuple of Places
        In the areas' term, which is the model's number `lead`, those of the other terms.
    codes : dict of (n,) int
        There too, for each of `Layout.codes`: the number of the row's code or -1, or a time's step.
    traits : (t, n) float or None
        There too, the values of `Layout.traits`. Rows that differ in them are never merged.
    """

    group: np.ndarray
    identity: np.ndarray
    depth: int
    series: np.ndarray | None = None
    slopes: np.ndarray | None = None
    others: tuple[Places, ...] = ()
    lead: int = 0
    codes: Mapping[str, np.ndarray] = field(default_factory=dict)
    traits: np.ndarray | None = None

    @classmethod
    def of_terms(
        cls, terms: Sequence[Places], lead: int, codes: Mapping[str, np.ndarray]
    ) -> Places:
        """The inverse of `terms`."""
        others = *terms[:lead], *terms[lead + 1 :]
        return replace(terms[lead], others=others, lead=lead, codes=codes)

    @property
    def terms(self) -> tuple[Places, ...]:
        """The places in every term."""
        return *self.others[: self.lead], self, *self.others[self.lead :]

    @property
    def top(self) -> np.ndarray:
        """(n,): the top group, or -1."""
        return self.group[:1].max(axis=0, initial=-1)

    @property
    def known(self) -> np.ndarray:
        """(n,): the deepest known group, or -1."""
        return self.group.max(axis=0, initial=-1)

    @property
    def hidden(self) -> np.ndarray:
        """(L,): among the groupings of all terms, those that are not identified, and slopes."""
        return np.concatenate([np.arange(term.depth) >= len(term.group) for term in self.terms])

    @property
    def new(self) -> np.ndarray:
        """(n, L): the identities of the new groups, and zero for the others."""
        new = np.zeros((self.group.shape[1], len(self.hidden)), dtype=np.uint64)
        new[:, ~self.hidden] = np.vstack(
            [term.identity * (term.group < 0) for term in self.terms]
        ).T
        return new

    def marks(self, level: int = -1) -> list[np.ndarray]:
        """What two rows share if they have the same slopes and group, down to `level`."""
        slopes = () if self.slopes is None else np.ascontiguousarray(self.slopes).view(np.uint64)
        return [*self.identity[level:][:1], *slopes]

    def above(self) -> Places:
        """With the deepest grouping hidden."""
        return replace(self, group=self.group[:-1], identity=self.identity[:-1])

    def joined(self, other: Places) -> Places:
        """These rows, and then those of `other`."""
        arrays = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        changes: Any = {k: np.hstack([own, getattr(other, k)]) for k, own in arrays.items()}
        return replace(
            self,
            others=tuple(map(Places.joined, self.others, other.others)),
            codes={name: np.append(own, other.codes[name]) for name, own in self.codes.items()},
            **changes,
        )

    def take(self, rows: np.ndarray | slice) -> Places:
        """Some of the rows."""
        if isinstance(rows, slice) or rows.dtype == bool:
            rows = np.arange(self.group.shape[1])[rows]
        return Places(
            self.group.take(rows, axis=1),  # Much quicker than indexing, and keeps levels whole.
            self.identity.take(rows, axis=1),
            self.depth,
            None if self.series is None else self.series[:, rows],
            None if self.slopes is None else self.slopes[:, rows],
            tuple(term.take(rows) for term in self.others),
            self.lead,
            {name: numbers[rows] for name, numbers in self.codes.items()},
            traits=None if self.traits is None else self.traits[:, rows],
        )


@dataclass(frozen=True, eq=False)
class Layout:
    """How one population is read for one request.

    Attributes
    ----------
    reaches : tuple of Reach
        One for each term. The top groups of the first that is linked are the areas.
    keys : tuple of str
        The columns that label a domain: those asked for, and the parents of any grouping.
    traits : tuple of str
        Numeric columns that the indicators need of each row, such as its poverty line.
    """

    design: Design
    reaches: tuple[Reach, ...]
    keys: tuple[str, ...] = ()
    traits: tuple[str, ...] = ()

    @classmethod
    def of_survey(cls, design: Design) -> Layout:
        """With every grouping identified and linked."""
        return cls(design, whole_reaches(design))

    def by(self, by: object) -> Layout:
        """With the keys that `by` names, each grouping after its parents."""
        if by is None:
            return replace(self, keys=tuple(self.stratum_columns))
        levels = [(r, at) for r in (*self.reaches[::-1], self.area) for at in range(len(r.keys))]
        columns = {reach.names[at]: reach.columns(at + 1) for reach, at in levels}
        keys = [key for name in column_names("by", by) for key in columns.get(name, [name])]
        return replace(self, keys=tuple(dict.fromkeys(keys)))

    @cached_property
    def lead(self) -> int:
        """The position of the areas' term."""
        return next((at for at, reach in enumerate(self.reaches) if reach.link), 0)

    @property
    def area(self) -> Reach:
        """The areas' term. `term`, `depth` and `link` are its own."""
        return self.reaches[self.lead]

    @property
    def term(self) -> Term:
        return self.area.term

    @property
    def depth(self) -> int:
        return self.area.depth

    @property
    def link(self) -> int:
        return self.area.link

    @property
    def slots(self) -> int:
        """G + 1: the number of groups in the areas' chain, and one more for none of them."""
        return self.area.chain[-1].groups.stop + 1

    @property
    def area_columns(self) -> list[str]:
        """The columns of the groupings that the population identifies in the areas' term."""
        return self.area.columns(self.depth)

    @property
    def columns(self) -> list[str]:
        """The same for all terms, with those first."""
        reaches = self.area, *self.reaches
        return list(dict.fromkeys(name for r in reaches for name in r.columns(r.depth)))

    @property
    def stratum_columns(self) -> list[str]:
        """Those of an area at one time, in which a population and the survey are compared."""
        return list(dict.fromkeys([*self.area.columns(1), *self.design.timelines]))

    @property
    def hidden(self) -> list[str]:
        """The groupings that the population does not identify, with the areas' own first."""
        return [
            name for r in dict.fromkeys([self.area, *self.reaches]) for name in r.names[r.depth :]
        ]

    @cached_property
    def codes(self) -> dict[str, pd.Series]:
        """For each column of a linked top grouping, the distinct codes that the fit knows."""
        found: dict[str, pd.Series] = {}
        for reach in (self.area, *self.reaches):
            for name in reach.columns(min(reach.link, 1)):
                codes = reach.keys[0][name][is_first(hash_codes(reach.keys[0][name]))]
                found[name] = max(found.get(name, codes), codes, key=len)
        return found

    @cached_property
    def crossed(self) -> list[str]:
        """Those of `codes` that cut across the survey's areas, bar the times."""
        design, names = self.design, [c for c in self.codes if c not in self.stratum_columns]
        groups = (factorize(design.data[name])[0][design.order] for name in names)
        area = self.survey_groups[0]
        return [name for name, own in zip(names, groups, strict=True) if not lie_within(own, area)]

    @cached_property
    def key_depth(self) -> int:
        """The number of the areas' groupings among the keys."""
        return sum(set(keys.columns) <= set(self.keys) for keys in self.area.keys)

    @cached_property
    def other_keys(self) -> list[str]:
        """The keys that are not of those groupings."""
        return [name for name in self.keys if name not in self.area.columns(self.key_depth)]

    @cached_property
    def survey_groups(self) -> np.ndarray:
        """(levels, n): each fitted row's groups in the areas' term. The first term's are sorted."""
        return self.area.survey_groups()

    def bulk(self) -> np.ndarray:
        """(n,): `bulk_of` the fitted rows."""
        return self.bulk_of(self.design.problem.trials, self.design.problem.offset)

    def bulk_of(self, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """What adds up when rows are merged: trials, or a count's exposure, however it is given."""
        if self.design.problem.family.size != "exposure":
            return trials
        return np.exp(offset.clip(-200, 200))

    @cached_property
    def row_size(self) -> float:
        """The `bulk` of the fitted row in which the average trial, or unit of exposure, lies."""
        return float(np.average(bulk := self.bulk(), weights=bulk))

    def spelt(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A table of codes in which each time has one spelling, however it was written."""
        for name, timeline in self.design.timelines.items():
            if name in frame.columns and len(frame):
                rows, steps = pd.factorize(timeline.steps(frame[name]))
                known = dict(enumerate(spell(timeline.labels(np.arange(timeline.count)))))
                texts = np.array([known.get(step, f"step {step}") for step in steps], object)
                frame = frame.assign(**{name: texts[rows]})
        return frame

    def with_slopes(self, places: Places, values: Mapping[str, np.ndarray]) -> Places:
        """The places with the covariates of their slopes, which `Design.encode` gives."""
        terms = [
            replace(own, slopes=np.array([values[g.name] for g in r.slopes], float))
            if r.slopes
            else own
            for own, r in zip(places.terms, self.reaches, strict=True)
        ]
        return Places.of_terms(terms, places.lead, places.codes)

    def read_traits(self, frame: pd.DataFrame) -> np.ndarray:
        """(t, n): the rows' `traits`."""
        columns = [numeric_column(frame[name]) for name in self.traits]
        return np.array(columns, float).reshape(len(columns), len(frame))

    def strata(self, places: Places) -> np.ndarray:
        """The identity of each row's area at its time. New areas all count as one."""
        steps = (places.codes[name] for name in self.design.timelines)
        return reduce(combine, steps, places.top.astype(np.uint64))

    def domains(self, places: Places, labels: pd.DataFrame) -> np.ndarray:
        """The identity of each row's domain. `labels` has the `other_keys`."""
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
        design, sizes = self.design, np.ones(len(self.design.problem.groupings))
        part = np.zeros(len(design.order), dtype=np.uint64)
        if self.key_depth:
            part = combine(part, self.survey_groups[self.key_depth - 1])
        for name in set(self.other_keys) & set(design.data.columns):
            part = combine(part, factorize(design.data[name])[0][design.order])
        for reach in self.reaches:
            for level, grouping in enumerate(reach.chain[reach.depth :], reach.first + reach.depth):
                totals = np.bincount(distinct(combine(part, grouping.rows))[0], amount)
                sizes[level] = totals @ totals / totals.sum()
        return sizes


def resolve_layout(
    design: Design, header: pd.DataFrame, by: object, linked: Linked, proven: bool = False
) -> Layout:
    """Check `by` and `linked` against the population's columns, which `header` has.

    `proven` says that flagged rows will prove the link.
    """
    reaches = identify(design, header)
    require_areas(reaches, header)
    if by is not None:
        require_columns(header, Layout.of_survey(design).by(by).keys, "the population")
    return Layout(design, link(reaches, header, linked, proven)).by(by)
