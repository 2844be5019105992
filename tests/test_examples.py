"""Every example in the README, the manual, the vignettes and the docstrings runs as it is written.

Each starts in an empty folder with nothing imported, as a reader would. A page's blocks run in
order. A block may warn only if it, or the output that follows it, names the warning's class.
"""

import ast
import doctest
import re
import textwrap
import warnings
from pathlib import Path

import pytest
from matplotlib import pyplot

import saeglm
from vignettes.render import PAGES as VIGNETTES
from vignettes.render import render

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(
    r"^ *```py[^\n]*\n(?P<code>.*?)^ *```\n(?P<output>\n *```text\n.*?```\n)?",
    re.DOTALL | re.MULTILINE,
)
NEEDS_R = re.compile(r"compare_with_r\(|^from rpy2", re.MULTILINE)


def read(path):
    return path.read_text(encoding="utf-8")


def case(value, name, code):
    return pytest.param(value, id=name, marks=[pytest.mark.r] if NEEDS_R.search(code) else [])


def pages(paths):
    for path in paths:
        if code := "".join(block["code"] for block in BLOCK.finditer(read(path))):
            yield case(path, path.relative_to(ROOT).as_posix(), code)


def docstrings():
    documented = ast.Module, ast.ClassDef, ast.FunctionDef
    for path in sorted((ROOT / "saeglm").rglob("*.py")):
        for node in ast.walk(ast.parse(read(path))) if ">>>" in read(path) else ():
            if isinstance(node, documented) and ">>>" in (text := ast.get_docstring(node) or ""):
                name = f"{path.relative_to(ROOT).as_posix()}:{getattr(node, 'name', 'module')}"
                yield case(text, name, text)


def run_page(text, name):
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # Blank lines in front make a traceback give the page's own line numbers.
        code = "\n" * text.count("\n", 0, block.start("code")) + textwrap.dedent(block["code"])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default")  # As in a script, which hides the next two.
            warnings.simplefilter("ignore", ResourceWarning)
            warnings.filterwarnings("ignore", category=DeprecationWarning, module="(?!__main__)")
            exec(compile(code, name, "exec"), namespace)
        unshown = [repr(w.message) for w in caught if w.category.__name__ not in block[0]]
        assert not unshown, f"{name} does not show {unshown} from\n{block['code']}"


def run_docstring(text):
    example = doctest.DocTestParser().get_doctest(text, {}, "example", None, 0)
    report = []
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.FAIL_FAST)
        failed, _ = runner.run(example, out=report.append)
    assert not failed, "".join(report)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


MANUAL = [ROOT / "README.md", ROOT / "data/README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MANUAL += sorted(set(ROOT.glob("vignettes/*.md")) - set(VIGNETTES))


@pytest.mark.parametrize("page", list(pages(MANUAL)))
def test_page(page):
    run_page(read(page), str(page))


@pytest.mark.parametrize("text", list(docstrings()))
def test_docstring(text):
    run_docstring(text)


@pytest.mark.parametrize("page", list(pages(VIGNETTES)))
def test_vignette(page, tmp_path):
    """A vignette also shows everything that it prints and draws."""
    shown, fresh = read(page), render(page, tmp_path)
    warning = re.compile(r"^(\w+Warning): ", re.MULTILINE)
    assert warning.findall(fresh) == warning.findall(shown)
    assert fresh.count("```text") == shown.count("```text") > 0
    for figure in tmp_path.glob("figures/*.png"):
        assert (page.parent / "figures" / figure.name).exists()


def test_a_faulty_example_fails():
    warns = "```python\nimport warnings\nwarnings.warn('Careful')\n```\n"
    run_page(f"{warns}\n```text\nUserWarning: Careful\n```\n", "page")
    with pytest.raises(AssertionError, match="Careful"):
        run_page(warns, "page")
    with pytest.raises(ZeroDivisionError):
        run_page("```python\nn = 0\n```\n\n- So:\n\n  ```python notest\n  1 / n\n  ```\n", "page")
    with pytest.raises(AssertionError, match="Expected"):
        run_docstring(">>> 1 + 1\n3\n")


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^- `saeglm\.(\w+)`$", read(ROOT / "docs/api.md"), re.MULTILINE)
    assert {*listed, *saeglm.errors.__all__} >= set(saeglm.__all__)


def test_the_citation_names_this_release():
    assert f"\nversion: {saeglm.__version__}\n" in read(ROOT / "CITATION.cff")
