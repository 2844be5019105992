"""Decides when two tables' codes name the same area.

Exact spellings always match. Loose ones match only if neither table has two such codes under the
same parent.
"""

from __future__ import annotations

import difflib

import numpy as np
import pandas as pd
from pandas.api import types

from saeglm.errors import DataWarning, InputError, listing, warn
from saeglm.tables.columns import (
    all_levels,
    check_finite,
    factorize,
    missing_error,
    require_columns,
)
from saeglm.tables.spellings import Side, code_text, common_side, loose_text, spell
from saeglm.tables.value_labels import Label, code_of


def distinct_codes(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among a column's distinct codes, and those codes as they were typed.

    Missing codes are refused, and so are floats too large to have kept all their digits.
    """
    positions, codes = factorize(values)
    if types.is_float_dtype(codes):
        precision = np.finfo(getattr(codes.dtype, "numpy_dtype", codes.dtype))
        sizes = np.abs(codes.to_numpy(dtype=float))
        check_finite(np.append(sizes, 0)[positions], f"Column {values.name!r}", allow_missing=True)
        if (sizes >= 2.0 ** (precision.nmant + 1)).any():
            raise InputError(
                f"Column {values.name!r} holds codes as floating-point numbers, and those as "
                f"large as {sizes.max():.0f} have lost their last digits, so that different "
                "codes may have become one. Read it as text, as saeglm.read_table does with CSV. "
                "If the file itself stores them so, build the codes anew from their parts, as "
                "long integers or text."
            )
    is_blank = np.zeros(len(codes) + 1, dtype=bool)
    is_blank[-1] = True
    if not types.is_numeric_dtype(codes):
        is_blank[:-1] = [isinstance(code, str) and not code.strip() for code in codes.tolist()]
    if missing := int(is_blank[positions].sum()):
        raise missing_error(f"Column {values.name!r}", missing)
    if codes.dtype == object:  # It may hold both 7 and "7".
        merged, _ = pd.factorize(spell(codes))
        return merged[positions], codes[np.unique(merged, return_index=True)[1]]
    return positions, codes


def rank_codes(values: pd.Series) -> tuple[np.ndarray, int]:
    """Each row's rank among the sorted distinct codes, and their number.

    Numbers sort by value even when they are stored as text, so the dtype changes nothing.
    """
    positions, codes = distinct_codes(values)
    if types.is_numeric_dtype(codes):
        order = codes.argsort()
    else:
        spelt = [(loose_text(text), text) for text in spell(codes)]
        keys = [(len(loose) if loose.isdigit() else np.inf, loose, text) for loose, text in spelt]
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.int64)
    return np.argsort(order)[positions], len(codes)


def hash_codes(values: pd.Series) -> np.ndarray:
    """A uint64 for each row that depends only on the exact spelling of its code."""
    positions, codes = distinct_codes(values)
    return pd.util.hash_array(spell(codes), categorize=False)[positions]


def _loosen(texts: np.ndarray) -> np.ndarray:
    return np.array(list(map(loose_text, texts)), dtype=object)


class _Lookup:
    """Finds groups by their parent and a spelling. A pair that two groups share finds none."""

    def __init__(self, parent: np.ndarray, positions: np.ndarray, texts: np.ndarray) -> None:
        numbers, distinct = pd.factorize(texts)
        self._texts = pd.Index(distinct, dtype=object)
        pairs = pd.Index(parent * len(distinct) + numbers[positions])
        alone = ~pairs.duplicated(keep=False)
        self._pairs, self._groups = pairs[alone], np.append(np.flatnonzero(alone), -1)

    def find(self, parent: np.ndarray, positions: np.ndarray, texts: np.ndarray) -> np.ndarray:
        numbers = self._texts.get_indexer(pd.Index(texts, dtype=object))[positions]
        pairs = np.where((parent < 0) | (numbers < 0), -1, parent * len(self._texts) + numbers)
        return self._groups[self._pairs.get_indexer(pairs)]


class _Level:
    """The known groups of one level, and the spellings under which they have been met."""

    def __init__(self, parent: np.ndarray, codes: pd.Series) -> None:
        self.codes, self._parent = codes, parent
        self._positions, self._distinct = distinct_codes(codes)
        self._lookups: dict[Side, tuple[_Lookup, _Lookup]] = {}
        self._spelling = np.full(len(codes), None, dtype=object)
        self._is_contested = np.zeros(len(codes), dtype=bool)
        self._was_guessed = np.zeros(len(codes), dtype=bool)
        self.was_met = np.zeros(len(codes), dtype=bool)
        self.strangers: dict[object, None] = {}

    def match(self, parent: np.ndarray, values: pd.Series, final: bool) -> np.ndarray:
        positions, codes = distinct_codes(values)
        side = common_side(self.codes.name, self._distinct, all_levels(values, codes))
        texts, (exactly, loosely) = spell(codes, side), self._lookup(side)
        # From here on, work with the (parent, code) pairs that occur, not with rows.
        pair_of_row, pairs = pd.factorize((parent + 1) * len(codes) + positions)
        parent, positions = pairs // len(codes) - 1, pairs % len(codes)
        exact = exactly.find(parent, positions, texts)
        loose = loosely.find(parent, positions, _loosen(texts))
        self._note_spellings(loose[loose >= 0], texts[positions[loose >= 0]])
        guessed = (exact < 0) & (loose >= 0) & ~self._is_contested[loose]
        found = np.where(guessed, loose, exact)
        if final:
            self._was_guessed[found[guessed]] = True
            self.was_met[found[found >= 0]] = True
            if len(self.strangers) < 10_000:
                self.strangers.update(dict.fromkeys(codes[positions[found < 0][:10_000]].tolist()))
        return found[pair_of_row]

    def _lookup(self, side: Side) -> tuple[_Lookup, _Lookup]:
        if side not in self._lookups:
            texts = spell(self._distinct, side)
            self._lookups[side] = (
                _Lookup(self._parent, self._positions, texts),
                _Lookup(self._parent, self._positions, _loosen(texts)),
            )
        return self._lookups[side]

    def _note_spellings(self, groups: np.ndarray, texts: np.ndarray) -> None:
        is_first = pd.isna(self._spelling[groups])
        self._spelling[groups[is_first]] = texts[is_first]
        differs = self._spelling[groups] != texts
        self._is_contested[groups[differs]] = True
        for i in np.flatnonzero(differs & self._was_guessed[groups])[:1]:
            raise InputError(
                f"Column {self.codes.name!r} has both {self._spelling[groups[i]]!r} and "
                f"{texts[i]!r}, far apart in the table, and either could be the survey's "
                f"{listing([self.codes.iloc[groups[i]]])}. Spell its codes as the survey does."
            )


class CodeMatcher:
    """Finds known groups in another table, which may arrive in chunks.

    Parameters
    ----------
    keys : DataFrame
        The known groups' codes, a column for each level from the top down. In every level the
        groups are numbered in the order in which they first appear.
    known, other : str
        What messages call the two tables.
    """

    def __init__(
        self, keys: pd.DataFrame, known: str = "the survey", other: str = "the population"
    ) -> None:
        self.columns = list(keys.columns)
        self._known, self._other = known, other
        self._levels: list[_Level] = []
        self._keys: list[pd.DataFrame] = []
        self._groups: list[np.ndarray] = []
        parent = np.zeros(len(keys), dtype=np.int64)
        for depth, name in enumerate(self.columns, start=1):
            positions, codes = distinct_codes(keys[name])
            group, _ = pd.factorize(parent * len(codes) + positions)
            first = np.unique(group, return_index=True)[1]
            self._levels.append(_Level(parent[first], keys[name].iloc[first]))
            self._keys.append(keys.iloc[first, :depth])
            self._groups.append(group)
            parent = group

    def observe(self, frame: pd.DataFrame) -> None:
        """Note a chunk's spellings. After a first pass over all chunks, `match` cannot fail."""
        self._walk(frame, final=False)

    def match(self, frame: pd.DataFrame) -> np.ndarray:
        """(levels, rows): the number of each row's group in every level, or -1 if it is new."""
        return self._walk(frame, final=True)

    def unmatched(self, level: int = 0, expected: np.ndarray | None = None) -> pd.DataFrame:
        """The keys of the known groups that `match` has not met, among the `expected` keys."""
        is_expected = np.bincount(self._groups[level], expected) > 0
        return self._keys[level][is_expected & ~self._levels[level].was_met]

    def finish(
        self,
        consequence: str = "They inform the fit, but get no estimate.",
        expected: np.ndarray | None = None,
    ) -> None:
        """After the last chunk: refuse a level with no match at all, and warn of absent groups.

        `expected` flags the rows of the keys whose absence is worth a warning; by default all.
        """
        for name, level in zip(self.columns, self._levels, strict=True):
            if not level.was_met.any():
                raise InputError(
                    f"No {name!r} code of {self._known} is in {self._other}. The first has "
                    f"{listing(level.codes.unique())}; the second has {listing(level.strangers)}. "
                    "Give both tables the same codes."
                )
        for depth, (name, level) in enumerate(zip(self.columns, self._levels, strict=True)):
            absent = self.unmatched(depth, expected)
            if len(absent):
                shown = ", ".join(_describe(absent.iloc[i], level) for i in range(len(absent[:8])))
                warn(
                    f"{len(absent):,} of the {len(level.codes):,} {name!r} codes of {self._known} "
                    f"are not in {self._other}: {shown}{', ...' if len(absent) > 8 else ''}. "
                    f"{consequence}",
                    DataWarning,
                )
                return  # The groups below them are absent too.

    def _walk(self, frame: pd.DataFrame, final: bool) -> np.ndarray:
        require_columns(frame, self.columns, self._other)
        found = np.empty((len(self.columns), len(frame)), dtype=np.int64)
        parent = np.zeros(len(frame), dtype=np.int64)
        if len(frame):
            for i, (name, level) in enumerate(zip(self.columns, self._levels, strict=True)):
                parent = found[i] = level.match(parent, frame[name], final)
        return found


def _describe(key: pd.Series, level: _Level) -> str:
    """A group's codes, with the unmatched code of the other table that is most like its own."""
    strangers = {loose_text(code_text(code)): code for code in level.strangers}
    own = loose_text(code_text(key.iloc[-1]))
    strangers = {k: v for k, v in strangers.items() if code_text(v) != code_text(key.iloc[-1])}
    near = difflib.get_close_matches(own, strangers, n=1, cutoff=0.7)
    path = "/".join(listing([code]) for code in key)
    return f"{path} (near {strangers[near[0]]!r})" if near else path


def with_codes(known: pd.Series, extra: pd.Index) -> pd.Series:
    """Distinct codes and then `extra` ones, in the type of the first if that keeps them apart."""
    known, dtype = known.reset_index(drop=True), known.dtype
    if not len(extra):
        return known
    is_category, texts = isinstance(dtype, pd.CategoricalDtype), spell(extra)
    own, added = distinct_codes(known)[1], extra.tolist()
    if types.is_numeric_dtype(own):
        spelt = zip(added, map(loose_text, spell(extra, code_of)), strict=True)
        added = [int(text) if text.isdecimal() else code for code, text in spelt]
    elif all(type(code) is str for code in own):
        width = max(len(code) for code in own if code) * any(code[0] == "0" for code in own)
        width *= all(len(code) == width for code in own)
        added = [t.lstrip("0").zfill(width) if width and t.isdigit() else t for t in texts]
    # pandas would make plain text of labels, which would lose their codes.
    kept = object if any(isinstance(code, Label) for code in (*own, *added)) else None
    joined = pd.Index([*own, *added], dtype=kept, tupleize_cols=False)
    if not joined.is_unique:
        joined = pd.Index([*own, *extra], dtype=object, tupleize_cols=False)
    if is_category:
        new = joined[~joined.isin(dtype.categories)]
        levels = pd.Index([*dtype.categories, *new], dtype=kept, tupleize_cols=False)
        return pd.Series(pd.Categorical(joined, levels, dtype.ordered), name=known.name)
    return pd.Series(joined, dtype=joined.dtype, name=known.name)
