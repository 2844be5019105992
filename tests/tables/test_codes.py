"""Matching two tables' area codes, against a dictionary."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from saeglm.errors import InputError
from saeglm.tables.codes import CodeMatcher, hash_codes, rank_codes

QUICK = settings(max_examples=40, derandomize=True, database=None, deadline=None)
NUMBERS = st.sampled_from([int, float, str, "{:05d}".format, " {} ".format, "{}.0".format])
NAMES = st.sampled_from(
    [str, str.upper, str.title, " {} ".format, lambda name: unicodedata.normalize("NFD", name)]
)
PAIRS = st.lists(
    st.tuples(st.sampled_from(["côte", "são tomé", "straße", "hill"]), st.integers(0, 4)),
    min_size=1,
    max_size=12,
)


def spelt(pairs, name=str, number=int):
    return pd.DataFrame([(name(a), number(b)) for a, b in pairs], columns=["district", "ward"])


@QUICK
@given(known=PAIRS, other=PAIRS, spellings=st.tuples(NAMES, NUMBERS, NAMES, NUMBERS))
def test_codes_match_within_their_parents_in_any_spelling_and_chunks(known, other, spellings):
    districts = {name: i for i, name in enumerate(dict.fromkeys(name for name, _ in known))}
    wards = {pair: i for i, pair in enumerate(dict.fromkeys(known))}
    matcher, census = CodeMatcher(spelt(known, *spellings[:2])), spelt(other, *spellings[2:])
    found = np.hstack([matcher.match(census[:4]), matcher.match(census[4:])])
    assert found.T.tolist() == [[districts.get(p[0], -1), wards.get(p, -1)] for p in other]
    assert len(matcher.unmatched(1)) == len(set(known) - set(other))


@QUICK
@given(
    known=st.lists(
        st.text("07aA ", min_size=1, max_size=3).filter(str.strip), min_size=1, unique=True
    ),
    other=st.lists(
        st.text("07aA ", min_size=1, max_size=3).filter(str.strip), min_size=1, unique=True
    ),
)
def test_equal_codes_always_match_and_two_areas_never_merge(known, other):
    found = CodeMatcher(pd.DataFrame({"ward": known})).match(pd.DataFrame({"ward": other}))[0]
    assert len(set(found[found >= 0])) == (found >= 0).sum()
    assert all(known[i] == code for code, i in zip(other, found, strict=True) if code in known)


@QUICK
@given(st.lists(st.integers(0, 2**53 - 1), min_size=1, max_size=8))
def test_ranks_and_hashes_do_not_depend_on_the_dtype(codes):
    codes = pd.Series(codes)
    for dtype in (float, str, object, "category", "Int64", "int64[pyarrow]"):
        assert (
            rank_codes(codes.astype(dtype))[0].tolist() == (codes.rank(method="dense") - 1).tolist()
        )
        assert (hash_codes(codes.astype(dtype)) == hash_codes(codes)).all()


def test_a_rival_spelling_in_a_later_chunk_is_not_merged_silently():
    matcher = CodeMatcher(pd.DataFrame({"ward": [7]}))
    assert matcher.match(pd.DataFrame({"ward": ["07"]})).tolist() == [[0]]
    with pytest.raises(InputError, match="both '07' and '007'"):
        matcher.match(pd.DataFrame({"ward": ["007"]}))
