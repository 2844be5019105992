"""A formula from a file runs nothing off the list. The only payloads here are markers."""

import builtins
import sys
import types

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from saeglm import datasets, fay_herriot, load
from saeglm.errors import InputError, SaeglmError, SaeglmWarning
from saeglm.formula import allow_list
from saeglm.formula.fixed import build_fixed
from saeglm.formula.interpreter import Interpreter
from saeglm.formula.rules import reading_stored
from saeglm.results.saving import storage
from tests.results.surveys import fitted

TABLE = pd.DataFrame({"y": np.cos(np.arange(30)), "x": np.arange(1.0, 31), "t": [*"abc"] * 10})
MILK = datasets.load_milk().assign(
    region=lambda d: np.where(d.major_area < 3, "Côte d'Ivoire", "Mali"),
    day=lambda d: pd.to_datetime(d.samp_size, unit="D"),
)


def stored(terms, context=None):
    with reading_stored():
        return build_fixed(f"y ~ {terms}", TABLE, context)


def milk_fit(terms):
    return fay_herriot(f"direct_est ~ {terms}", MILK, se="std_error", area="small_area")


# Texts that hide, or seem to hide, a call of the marker from one tokeniser or another.
PIECES = ["'", '"', "`", "\\", "#", "'''", "\n", ")", "]", "}", ",", " ", "+", "marker()", "x"]
NOISE = st.lists(st.sampled_from(PIECES), max_size=5).map("".join)
STRINGS = st.one_of(NOISE.map(repr), NOISE.map('"{}"'.format), NOISE.map("r'{}'".format))
HIDDEN = ["marker()", "x.marker()", "np.marker()", "f'{marker()}'", "(lambda: marker())()"]
LEAVES = st.one_of(STRINGS, STRINGS, st.sampled_from(["x", "`x`", "t", "2", "Q('x')", *HIDDEN]))
SHAPES = [
    "x + t.isin([{}, {}])", "center(x + (t == {}) + (t != {}))", "x * C(t).isin([{}, {}])",
    "np.where(x > 9, {}, {})", "({}) + ({})", "scale(x, center={}, scale={})", "{} & {}",
    "t.map({{{}: {}}})", "{} %in% c({})", "x + t.isin([{}]) # {}", "{}{}",
]  # fmt: skip
EXPRESSIONS = st.recursive(
    LEAVES, lambda parts: st.builds(str.format, st.sampled_from(SHAPES), parts, parts), max_leaves=4
)
TEXTS = st.builds(str.format, st.sampled_from(SHAPES), EXPRESSIONS, EXPRESSIONS)
PLACES = [
    "y ~ I({})",
    "y ~ x + offset({})",
    "y ~ {{{}}}",
    "y ~ x:center({})",
    "I({}) ~ x",
    "y ~ {}",
]
ALLOWED_NODES = {
    "Attribute", "BinOp", "BoolOp", "Call", "Compare", "Constant", "Dict", "List", "Name", "Slice",
    "Subscript", "Tuple", "UnaryOp",
}  # fmt: skip


@pytest.mark.filterwarnings("ignore::saeglm.errors.DataWarning", "ignore::SyntaxWarning")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("texts", [100, pytest.param(2_000, marks=pytest.mark.slow)])
def test_any_text_is_refused_or_evaluates_only_allowed_nodes(monkeypatch, texts):
    marks, nodes, executed, accepted = [], set(), [], []
    for owner in (builtins, np, pd.Series):
        monkeypatch.setattr(owner, "marker", lambda *_: marks.append(1), raising=False)
    compute = Interpreter._compute

    def spy(self, node):
        nodes.add(type(node).__name__)
        return compute(self, node)

    def watched(run):
        def note_and_run(*arguments, **options):
            if sys._getframe(1).f_globals["__name__"].startswith(("saeglm", "formulaic")):
                executed.append(arguments[0])
            return run(*arguments, **options)

        return note_and_run

    @settings(max_examples=texts, derandomize=True, database=None, deadline=None)
    @given(st.sampled_from(PLACES), TEXTS)
    @example(PLACES[1], r"""0*x.isin(['\\', '`', "'`', marker()])#"])""")
    @example(PLACES[3], r"""x + (t == "'\"]) + marker() #")""")
    def check(place, text):
        try:
            with reading_stored():
                build_fixed(place.format(text), TABLE)
            accepted.append(text)
        except SaeglmError:
            pass
        assert not marks
        assert not executed
        assert nodes <= ALLOWED_NODES

    monkeypatch.setattr(Interpreter, "_compute", spy)
    monkeypatch.setattr(builtins, "eval", watched(eval))
    monkeypatch.setattr(builtins, "exec", watched(exec))
    check()
    print(f"{len(accepted)} of {texts} texts were evaluated to the end")
    # The property is not met by refusing everything, and the spies do see code that runs.
    for piece in ["'", '"', "`", "\\", "#", "marker()"]:
        assert any(piece in text for text in accepted)
    build_fixed("y ~ I((lambda: marker() or x)())", TABLE)
    assert marks
    assert executed


@pytest.mark.parametrize(
    "term",
    [
        "I(x + 9**9**9)", "I(x + (2**1000) * (2**1000))", "I(x + (1 << 10**12))",
        "np.power(9, 10**30)", "I(x + round(5, -10**9))", "x.round(10**9)",
        "I((x * 1e30).map(int) ** 10**9)", "poly((x * 1e30).map(int), 9, raw=True)",
        "I(t == 'a' * 10**12)", "I(t * 10**12)", "np.multiply(t, 10**12)", "x.isin([1] * 10**12)",
        "x.isin([1] * np.int64(10**12))", "x.isin([1] * np.array(10**12))",
        "I(t == '%999999999999d' % 1)", "t.astype('U999999999')",
        "I(t == " + "str([" * 20 + "'\\\\'" + "])" * 20 + ")",
        f"I(t + '{'a' * 600}' + '{'a' * 600}')",
        "t.str.contains('(a+)+b')", "t.replace('(a+)+b', 'c', regex=True)",
        "poly(x, 10**9)", "bs(x, df=10**9)", "bs(x, degree=10**9)", "cr(x, 10**9)", "ns(x, 10**9)",
        "poly(poly(x, 20), 20, raw=True)", "pd.cut(x, 10**10)", "hashed(t, levels=10**10)",
        "x.isin(range(10**12))", "x.isin(np.arange(0, stop=1e12))", "x.map(np.arange)",
        "x.isin(np.linspace(0, 1, 10**12))", "I(x.values - poly(x, 1))",
        "np.add(x.values, x.values[:, None])", "np.where(x > 1, poly(x, 1), 0)",
    ],
    ids=lambda term: term[:40],
)  # fmt: skip
def test_endless_and_huge_values_are_refused(term):
    with pytest.raises(InputError, match="loading runs no other code"):
        stored(term)


def test_the_steps_of_a_term_share_one_allowance_of_memory(monkeypatch):
    monkeypatch.setattr(allow_list, "MOST_CELLS", 10 * len(TABLE))
    stored("I(sum([x, x, x]))")
    with pytest.raises(InputError, match="steps take more memory"):
        stored(f"I(sum([{'x, ' * 11}]))")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("*".join(f"I(x > {k})" for k in range(40)), "too many interactions"),
        (f"({'+'.join(f'I(x > {k})' for k in range(40))})**999999999", "too many interactions"),
        (":".join(f"C(x > {k})" for k in range(1, 29)), "makes 268,435,456 columns"),
        ("+".join(f"poly(x + {k}, 30, True)" for k in range(80)), "The limits are"),
        (":".join(f"C(x % {k + 1}, levels=range(300))" for k in (1, 2, 3)), "The limits are"),
        (":".join(f"C(x > {k}, [range(99), range(99)])" for k in (1, 2, 3)), "The limits are"),
        (":".join(f"cc(x + {k}, df=1)" for k in range(30)), "crosses over 8"),
        ("(" * 5_000 + "x" + ")" * 5_000, "brackets over 50 deep"),
        (f"I({'+'.join('x' * 9_000)})", "too long"),
        (f"I({'-' * 9_000}x)", "too long|Cannot read"),
    ],
    ids=lambda text: text[:20],
)
def test_so_are_terms_that_explode(terms, message):
    with pytest.raises(InputError, match=message):
        stored(terms)


@pytest.mark.parametrize(
    "term",
    [
        "np.save('marker', x)", "xp.save('marker', x)", "pd.read_csv('marker')",
        "I(np.lib.stride_tricks)",
        "x.apply('to_csv', args=['marker'])", "x.agg('to_csv', 0, 'marker')", "x.pipe(print)",
        "x.values.tofile('marker')", "x.map(print)", "x.map(x.astype)", "x.map(shelf['mark'])",
        "module.replace(x)", "thing.round()", "I(x + thing.values)", "own.__call__(x)",
        "I(own(x)(x))", "x.map(__builtins__['print'])", "np.add(x, 1, limits)",
        "np.add(x, 1, out=limits)", "np.clip(x, 0, 1, limits)", "x.values.round(0, limits)",
        "x.fillna(0, inplace=True)", "center(x, _state={'center': 1})", "center(**{'data': x})",
        "I(*[x])", "I((z := x))", "I(t == '{0.__class__}'.format(x))", "I(_saeglm_column_0)",
    ],
)  # fmt: skip
def test_allowed_objects_and_the_context_lead_nowhere_else(term, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    module, limits = types.ModuleType("module"), np.zeros(len(TABLE))
    module.replace = print
    context = {"np": np, "xp": np, "pd": pd, "module": module, "own": abs, "limits": limits}
    context |= {"shelf": {"mark": print}, "__builtins__": vars(builtins)}
    context["thing"] = types.SimpleNamespace(round=print, values=1)
    with pytest.raises(InputError, match="loading runs no other code"):
        stored(term, context)
    assert not capsys.readouterr().out
    assert not list(tmp_path.iterdir())
    assert not limits.any()


def test_a_columns_name_is_never_code(tmp_path, capsys):
    name = "x') + print('ran') + Q('`\\\"#"
    state = dict(fitted("ml")._state([]))
    state["data"] = state["data"].assign(**{name: 0.0})
    state["options"] = state["options"] | {"offset": name}
    storage.write(tmp_path / "fit", "glmm", state)
    assert load(tmp_path / "fit").params.equals(fitted("ml").params)
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    "terms",
    [
        "samp_size.fillna(0) + np.arctanh(samp_size / 1000) + np.hypot(samp_size, 300)",
        """center(region == "Côte d'Ivoire") + I(day.dt.month) + round(samp_size, -2)""",
        "region.str.lower().str.startswith('m') + major_area.map({1: 0, 2: 5, 3: 1, 4: 9})",
        "C(region.str[:2] + '_' + major_area.astype(int).astype(str), Treatment('Ma_3'))",
        "pd.cut(samp_size, np.arange(0, 1000, 300)) + poly(samp_size, 2)[:, 1]",
        "np.select([samp_size < 200, samp_size < 300], [1, 2], 5) + I(samp_size / 10**20)",
        "C(major_area, contr.custom({'a': [1, 0, 0, -1]})) + scale(samp_size).clip(-1, 1)",
        "ns(samp_size, 3) + (major_area %in% c(1, 3) & !(samp_size > 300))",
        "cr(samp_size, df=3) + relevel(factor(major_area), ref='2')",
        "I(samp_size - np.mean(samp_size)) + region.str.contains('Mali|Chad')",
    ],
)
def test_ordinary_terms_survive_saving(terms, tmp_path):
    fit = milk_fit(terms)
    fit.save(tmp_path / "fit")
    for context in ({}, {"np": np, "pd": pd}):
        assert load(tmp_path / "fit", context).params.equals(fit.params)


@pytest.mark.parametrize(
    "term",
    [
        "samp_size.apply(lambda n: n % 7)",
        "np.cumsum(samp_size)",
        "I([n % 7 for n in samp_size])",
        "np.log(samp_size, dtype=float)",
        "major_area.isin([1] * 2)",
    ],
)
def test_save_objects_to_what_load_would_refuse(term, tmp_path):
    fit = milk_fit(term)
    with pytest.raises(InputError, match=r"not saved.*would refuse its term.*as a column"):
        fit.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


def test_an_area_level_fit_notices_a_changed_function(tmp_path):
    def own(size):
        return np.log(size)

    fit = fay_herriot("direct_est ~ own(samp_size)", MILK, se="std_error", area="small_area")
    fit.save(tmp_path / "fit")
    assert load(tmp_path / "fit", {"own": own}).params.equals(fit.params)
    with pytest.raises(InputError, match=r"no longer gives .* 'own\(samp_size\)'"):
        load(tmp_path / "fit", {"own": np.sqrt})


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("I((samp_size > 250) + (major_area > 2))", "I((samp_size > 250) | (major_area > 2))"),
        ("np.log(samp_size)^2", "np.log(samp_size)"),
        ("samp_size - major_area", "samp_size"),
    ],
)
def test_a_fit_of_format_1_keeps_its_meaning_and_says_so(written, meant, tmp_path):
    fit, path = milk_fit(meant), tmp_path / "fit"
    state = fit._state(["major_area"])
    del state["literal_formula"], state["fingerprint"]
    state["model"]["formula"] = f"direct_est ~ {written}"
    storage.write(path, fit._kind, state)
    for _ in range(2):
        with pytest.warns(SaeglmWarning, match="keeps the meaning that it was saved with"):
            again = load(path)
        assert list(again.params) == list(fit.params)
        assert again.estimate().to_frame().equals(fit.estimate().to_frame())
        again.save(path, keep="major_area")
