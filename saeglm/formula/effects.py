"""From the terms right of the bar, a table and a map, to a `Problem`'s terms and their keys."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from saeglm.core.terms.base import Term
from saeglm.core.terms.nested import Nested
from saeglm.core.terms.slopes import Slopes
from saeglm.core.terms.spatial import Bym2, Icar, Sar
from saeglm.core.terms.structured import Structure, Structured
from saeglm.core.terms.student import Student
from saeglm.core.terms.temporal import Autoregression, RandomWalk
from saeglm.errors import InputError, ModelError
from saeglm.formula.basis import orthonormalise
from saeglm.formula.encoding import Encoder
from saeglm.formula.maps import place_areas
from saeglm.formula.nesting import nest, subdivide, tree_of
from saeglm.formula.parser import SPATIAL, TEMPORAL, Summand
from saeglm.formula.rules import current_rules
from saeglm.formula.times import Timeline, read_timeline
from saeglm.io.maps import read_neighbours
from saeglm.tables.codes import rank_codes
from saeglm.tables.keys import first_rows, number_keys

# Series may have this many effects, or this many for each row.
_FEW_EFFECTS, _MOST_PER_ROW = 1_000_000, 20
_MOST_SLOPES = 12


@dataclass(frozen=True, eq=False)
class Chain:
    """One term, with the rows in the table's order.

    Attributes
    ----------
    levels : (L, n) int
        Each row's group in every level, numbered as in a `Tree` but from zero.
    keys : tuple of DataFrame
        For each level, a row for each group. The top may have groups with no rows.
    encoders : tuple of Encoder
        What computes the covariates of its slopes.
    """

    names: tuple[str, ...]
    levels: np.ndarray
    keys: tuple[pd.DataFrame, ...]
    structure: Structure | None = None
    encoders: tuple[Encoder, ...] = ()

    @property
    def covariates(self) -> np.ndarray:
        """(n, q): those of its slopes."""
        return getattr(self.structure, "covariates", np.empty((self.levels.shape[1], 0)))

    def term(self, rows: np.ndarray, weight: np.ndarray | None = None) -> Term:
        """The term of these rows in this order, with all its groups, and their survey weights."""
        tree = tree_of(self.names, self.levels, len(self.keys[0]), weight)
        tree, structure = replace(tree, leaf=tree.leaf[rows]), self.structure
        if isinstance(structure, Slopes):
            structure = replace(structure, covariates=structure.covariates[rows])
        return Nested(tree) if structure is None else Structured(tree, structure)

    def extended(self, name: str, columns: Sequence[str], frame: pd.DataFrame) -> Chain:
        """With one more level: the combinations of `columns` within the last groups."""
        new = [column for column in columns if column not in self.keys[-1].columns]
        groups = self.levels[-1]
        for column in new:
            groups = subdivide(groups, *rank_codes(frame[column]))
        keys = frame[[*self.keys[-1].columns, *new]].iloc[first_rows(groups)]
        keys = keys.reset_index(drop=True)
        levels = np.vstack([self.levels, groups])
        return replace(self, names=(*self.names, name), levels=levels, keys=(*self.keys, keys))


@dataclass(frozen=True, eq=False)
class Effects:
    """All the terms of a formula, laid out on one table.

    Attributes
    ----------
    neighbours : DataFrame or None
        The map as `read_neighbours` gives it, which can be saved and passed as a map again.
    timelines : dict
        For each column of times, its grid.
    """

    chains: tuple[Chain, ...]
    neighbours: pd.DataFrame | None
    timelines: dict[str, Timeline]

    @property
    def keys(self) -> tuple[pd.DataFrame, ...]:
        """For each grouping of each term, a row for each group. Slopes repeat those of the top."""
        return tuple(
            keys
            for chain in self.chains
            for keys in (*chain.keys, *chain.keys[:1] * chain.covariates.shape[1])
        )

    def terms(self, rows: np.ndarray) -> tuple[Term, ...]:
        """The terms of these rows of the table, in this order. Groups with none of them remain."""
        return tuple(chain.term(rows) for chain in self.chains)


def slope_encoders(
    summands: Sequence[Summand], available: Collection[str], context: Mapping[str, Any]
) -> dict[Summand, Encoder]:
    """What will compute the covariates of each term that has slopes. Nothing is evaluated yet."""
    return {s: Encoder(s.slopes, (), available, context) for s in summands if s.slopes}


def lay_out(
    summands: Sequence[Summand],
    frame: pd.DataFrame,
    neighbours: Any = None,
    slopes: Mapping[Summand, Encoder] | None = None,
    has_data: np.ndarray | slice = slice(None),
) -> Effects:
    """Number the groups of a table with no missing codes. `slopes` is from `slope_encoders`.

    Independent intercepts that all lie one within another become one term, however written.
    `has_data` marks the rows with an outcome, if the others are only to be predicted.
    """
    pairs = _read_map(summands, neighbours)
    if not any(each.structure or each.slopes for each in summands) and (
        names := nest([group for each in summands for group in each.groups], frame)
    ):
        summands = [Summand("/".join(names), tuple((name,) for name in names))]
    times = [each.levels[0][-1] for each in summands if each.structure in TEMPORAL]
    timelines = {name: read_timeline(frame[name]) for name in times}
    chains = []
    for summand in summands:
        if summand.structure in SPATIAL:
            chain = _spatial(summand, frame, pairs)
        elif summand.structure in TEMPORAL:
            chain = _temporal(summand, frame, timelines[summand.levels[0][-1]], has_data)
        else:
            chain = _independent(
                summand, frame, (slopes or {})[summand] if summand.slopes else None
            )
        for columns in summand.levels[1:]:
            chain = chain.extended(":".join(columns), columns, frame)
        chains.append(chain)
    _check_distinct(summands, chains)
    return Effects(tuple(_with_slopes_joined(chains)), pairs, timelines)


def _with_slopes_joined(chains: Sequence[Chain]) -> list[Chain]:
    """``(1 | g) + (0 + x | g)`` as the one term ``(1 + x || g)``, whose groups share a weight."""
    joined: list[Chain] = []
    for chain in chains:
        for at, other in enumerate(joined):
            host, extra = (chain, other) if _has_intercept(chain) else (other, chain)
            parts = _as_uncorrelated(host), _as_uncorrelated(extra)
            if extra.names == host.names[:1] and parts[0] and parts[1]:
                covariates = np.hstack([host.covariates, extra.covariates])
                names = parts[0].names + parts[1].names
                slopes = Slopes(covariates, names, parts[0].has_intercept, is_correlated=False)
                encoders = host.encoders + extra.encoders
                joined[at] = replace(host, structure=slopes, encoders=encoders)
                break
        else:
            joined.append(chain)
    return joined


def _has_intercept(chain: Chain) -> bool:
    return getattr(chain.structure, "has_intercept", True)


def _as_uncorrelated(chain: Chain) -> Slopes | None:
    """The effects of the top groups, if they are all independent."""
    own = chain.structure or Slopes(chain.covariates, ())
    if isinstance(own, Slopes) and (
        len(own.names) + own.has_intercept < 2 or not own.is_correlated
    ):
        return own
    return None


def _read_map(summands: Sequence[Summand], neighbours: Any) -> pd.DataFrame | None:
    spatial = [each for each in summands if each.structure in SPATIAL]
    if len(spatial) > 1:
        raise InputError(
            f"A model has one map, and so one spatial term, not both {spatial[0].text} and "
            f"{spatial[1].text}. Keep one. bym2() has both a spatial and an independent part."
        )
    if spatial and neighbours is None:
        raise InputError(
            f"The term {spatial[0].text} needs a map. Pass neighbours=, such as a frame of pairs "
            "of codes or a GeoDataFrame."
        )
    if not spatial and neighbours is not None:
        example = summands[0].levels[0][0] if summands else "area"
        raise InputError(
            "neighbours= is given, but the formula has no spatial term to use it. Write the areas "
            f"as in '... | bym2({example})', or with icar() or sar(), or leave neighbours= out."
        )
    if spatial and current_rules().is_stored and not isinstance(neighbours, pd.DataFrame):
        raise ValueError("the stored map is not a table")  # A file must not point to others.
    return read_neighbours(neighbours, spatial[0].levels[0][0]) if spatial else None


def _independent(summand: Summand, frame: pd.DataFrame, encoder: Encoder | None) -> Chain:
    columns = summand.levels[0]
    rows, first = number_keys(frame, columns)
    keys = frame[list(columns)].iloc[first].reset_index(drop=True)
    chain = Chain((summand.name,), rows[None], (keys,))
    if encoder is None:
        return replace(chain, structure=Student(summand.df)) if summand.structure else chain
    x, has_intercept = encoder.learn(frame)[0], "1" in encoder.term_columns
    if x.shape[1] > _MOST_SLOPES:
        raise InputError(
            f"The term {summand.text} gives each group {x.shape[1]} effects; the limit is "
            f"{_MOST_SLOPES}. For an effect of each level of a category, cross it with the "
            f"grouping, as in {summand.name} + {summand.name}:category."
        )
    try:
        orthonormalise(x.copy(order="F"), encoder.names)
    except ModelError as error:
        raise ModelError(f"In the slopes of {summand.text}: {error}") from None
    if not (names := encoder.names[has_intercept:]):
        return chain
    slopes = Slopes(x[:, has_intercept:], names, has_intercept, summand.is_correlated)
    return replace(chain, structure=slopes, encoders=(encoder,))


def _spatial(summand: Summand, frame: pd.DataFrame, pairs: pd.DataFrame) -> Chain:
    areas = place_areas(pairs, frame[summand.name])
    if summand.structure == "sar":
        structure: Structure = Sar(areas.directed())
    else:
        structure = (Bym2 if summand.structure == "bym2" else Icar)(areas.symmetric())
    return Chain((summand.name,), areas.rows[None], (areas.codes.to_frame(),), structure)


def _temporal(
    summand: Summand, frame: pd.DataFrame, timeline: Timeline, has_data: np.ndarray | slice
) -> Chain:
    *owners, time = summand.levels[0]
    series, first = number_keys(frame, owners)
    steps, count = timeline.steps(frame[time]), timeline.count
    if len(seen := np.unique(steps[has_data])) < 2:
        raise InputError(f"{summand.text} needs data at several times. Drop that term.")
    if summand.structure == "rw2" and len(seen) < 3:
        raise InputError(
            f"{summand.text} needs at least three times, and {time!r} has two. Use rw1({time}), "
            "or a fixed term."
        )
    if count * len(first) > (most := max(_FEW_EFFECTS, _MOST_PER_ROW * len(frame))):
        raise InputError(
            f"{summand.text} has {len(first):,} series of {count:,} times; the limit is "
            f"{most:,} effects. Use coarser times or groups."
        )
    if (
        len(first) > 1
        and np.bincount(np.unique((series * count + steps)[has_data]) // count).max() == 1
    ):
        raise ModelError(
            f"Each series of {summand.text} has a single time, so the data say nothing of how it "
            f"moves. Use {':'.join(owners)} + {summand.structure}({time})."
        )
    keys = frame[owners].iloc[first.repeat(count)].reset_index(drop=True)
    keys[time] = timeline.codes(frame[time]).array.take(np.tile(np.arange(count), len(first)))
    if summand.structure == "ar1":
        structure: Structure = Autoregression(count, len(first))
    else:
        margins = int(seen[0]), int(count - 1 - seen[-1])
        structure = RandomWalk(count, len(first), 1 + (summand.structure == "rw2"), margins)
    return Chain((summand.name,), (series * count + steps)[None], (keys,), structure)


def _check_distinct(summands: Sequence[Summand], chains: Sequence[Chain]) -> None:
    """Refuse two effects that would have one name."""
    owners: dict[tuple[str, frozenset[str]], Summand] = {}
    for summand, chain in zip(summands, chains, strict=True):
        for level, columns in enumerate(summand.levels):
            for effect in (
                chain.encoders[0].names if chain.encoders and not level else ["Intercept"]
            ):
                if other := owners.get((effect, frozenset(columns))):
                    raise _repeated(other, summand, columns, effect)
                owners[effect, frozenset(columns)] = summand


def _repeated(first: Summand, second: Summand, columns: Sequence[str], effect: str) -> InputError:
    name, both = ":".join(columns), (first, second)
    lower = [each for each in both if columns in each.levels[1:]]
    if effect != "Intercept":
        name, remedy = f"{effect}|{name}", "Keep that slope in one of them."
    elif lower and first.groups != second.groups:
        spelt = " + ".join(":".join(group) for group in lower[0].groups)
        remedy = f"If they are different effects, write {lower[0].text} as {spelt}."
    elif any(each.slopes for each in both):
        remedy = f"For slopes with no second intercept, write (0 + x | {name})."
    elif {first.structure, second.structure} == {None, "icar"}:
        remedy = f"For a spatial and an independent effect together, write bym2({name})."
    elif first.structure != second.structure:
        remedy = "Keep one, or copy the column under another name for the second."
    else:
        remedy = "Write it once."
    return InputError(
        f"The effect of {name!r} is repeated: it is in both {first.text} and {second.text}. "
        f"{remedy}"
    )
