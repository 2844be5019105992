"""Places a table's areas on a map."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from saeglm.errors import DataWarning, InputError, listing, warn
from saeglm.formula.rules import current_rules
from saeglm.tables.codes import CodeMatcher, distinct_codes, rank_codes, with_codes
from saeglm.tables.columns import all_levels
from saeglm.tables.spellings import loose_text, spell

# More areas off the map than half, or than both this number and this share, mean a wrong column.
_MANY, _LARGE_SHARE = 10, 0.2


@dataclass(frozen=True, eq=False)
class AreaMap:
    """The areas of a table and of its map together, in the order of their codes.

    Attributes
    ----------
    codes : Series
        As the table spells them, where it has them.
    rows : (n,) int
        The area of each of the table's rows.
    weights : sparse array
        Square, with an entry for each pair as it was given.
    """

    codes: pd.Series
    rows: np.ndarray
    weights: sparse.csr_array

    def symmetric(self) -> sparse.csr_array:
        """The weights with every pair counting both ways."""
        weights = self.weights
        counts = np.diff(weights.indptr)
        if np.allclose(weights.data, 1 / counts.repeat(counts), rtol=1e-3, atol=0):
            weights = (weights > 0).astype(float)  # Only divided by the number of neighbours.
        larger, smaller = weights.maximum(weights.T), weights.minimum(weights.T)
        if ((larger - smaller).multiply(smaller > 0) > 1e-6 * larger).nnz:
            _warn(
                "Some pairs of the map have another weight each way, as they do once its rows are "
                "standardised. This model needs one weight for a pair, and takes the larger. Give "
                "the weights as they were before, or none.",
            )
        return larger

    def directed(self) -> sparse.csr_array:
        """The weights as they were given, unless they are all one, which is to give none."""
        if (self.weights.data == 1).all():
            return self.symmetric()
        if not self.weights.multiply(self.weights.T).nnz:
            _warn(
                "Every pair of the map is given one way only, and with weights sar() takes them "
                "so: the second area bears on the first, but not the first on the second. If they "
                "are mutual, give each pair both ways.",
            )
        return self.weights


def place_areas(pairs: pd.DataFrame, values: pd.Series) -> AreaMap:
    """Match a column of codes to the `pairs` of `read_neighbours`, as a census is matched."""
    name = values.name
    ends, on_map = distinct_codes(pd.concat([pairs["area"], pairs["neighbour"]]).rename(name))
    rows, sampled = distinct_codes(values)
    # A category's unused levels say how the table would spell the areas that it lacks.
    levels = all_levels(values, sampled)
    unused = levels[~levels.isin(sampled)]
    known = pd.Index([*sampled, *unused], dtype=levels.dtype, tupleize_cols=False)
    matcher = CodeMatcher(_column(known, name), other="the map")
    found = matcher.match(_column(on_map, name))[0]
    is_extra = (found < 0) | (found >= len(sampled))
    number = np.where(is_extra, len(sampled) + is_extra.cumsum() - 1, found)
    is_linked = pairs["weight"].to_numpy() > 0
    first, second = number[ends].reshape(2, -1)[:, is_linked]
    _check_islands(name, sampled, on_map, found, np.append(first, second))

    extra = [known[at] if at >= 0 else code for at, code in zip(found, on_map, strict=True)]
    extra = pd.Index(extra, dtype=object, tupleize_cols=False)[is_extra]
    codes = with_codes(values.iloc[np.unique(rows, return_index=True)[1]], extra)
    rank, size = rank_codes(codes)
    entries = pairs["weight"].to_numpy()[is_linked], (rank[first], rank[second])
    weights = sparse.csr_array(entries, shape=(size, size))
    return AreaMap(codes.iloc[rank.argsort()].reset_index(drop=True), rank[rows], weights)


def _column(codes: pd.Index, name: object) -> pd.DataFrame:
    return pd.DataFrame({name: codes}, dtype=codes.dtype)


def _warn(message: str) -> None:
    if not current_rules().is_stored:  # The fit has said it once.
        warn(message, DataWarning)


def too_many_islands(islands: int, areas: int) -> bool:
    """Whether so many of a table's areas are off the map that its codes must be other ones."""
    return islands > min(areas / 2, max(_MANY, _LARGE_SHARE * areas))


def _check_islands(
    name: object, sampled: pd.Index, on_map: pd.Index, found: np.ndarray, linked: np.ndarray
) -> None:
    def among(numbers: np.ndarray) -> np.ndarray:
        return np.isin(np.arange(len(sampled)), numbers)

    islands, absent, spare = sampled[~among(linked)], sampled[~among(found)], on_map[found < 0]
    if not len(islands):
        return
    islands = islands[rank_codes(pd.Series(islands))[0].argsort()]
    unmatched = f" The map has {listing(spare)}, which the data lack."
    unmatched *= bool(len(spare) and len(absent))
    counted = f"{len(islands):,} of the {len(sampled):,} {name!r} codes of the data"
    if len(islands) > len(sampled) / 2 or too_many_islands(len(absent), len(sampled)):
        raise InputError(
            f"{counted} match no pair of the map: {listing(islands)}.{unmatched} So many islands "
            f"mean a wrong column or a wrong map. Give neighbours= the codes of {name!r}, with "
            "pairs for nearly all of them."
        )
    spelt, missed, unused = (set(map(loose_text, spell(c))) for c in (on_map, absent, spare))
    if missed == {str(len(spelt))} and "0" in unused and spelt == set(map(str, range(len(spelt)))):
        raise InputError(
            f"The map numbers its areas from 0 to {len(spelt) - 1}, and {name!r} runs up to "
            f"{len(spelt)}, so the map seems to hold row numbers. Give it the codes of {name!r}."
        )
    _warn(
        f"{counted} {'is' if len(islands) == 1 else 'are'} in no pair of the map: "
        f"{listing(islands, 8)}.{unmatched} Each is an island, whose effect borrows nothing from "
        "neighbours. To link one, add a pair.",
    )
