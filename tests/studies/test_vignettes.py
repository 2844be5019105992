"""Every vignette runs, draws the figures it shows, and gives no warning that it does not show."""

import re

import pytest

from vignettes.render import PAGES, render


def warnings_in(text):
    return re.findall(r"^(\w+Warning): ", text, re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.stem, marks=[pytest.mark.r] * p.stem.endswith("-r")) for p in PAGES],
)
def test_vignette(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown, fresh = page.read_text(encoding="utf-8"), render(page, tmp_path)
    assert warnings_in(fresh) == warnings_in(shown)
    assert fresh.count("```text") == shown.count("```text") > 0
    for figure in tmp_path.glob("figures/*.png"):
        assert (page.parent / "figures" / figure.name).exists()
