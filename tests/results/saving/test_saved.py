"""Files saved by earlier releases. They are never rewritten: a failure here is the code's."""

import json
import re

import numpy as np
import pytest

from saeglm import load
from saeglm.engines.registry import methods
from tests.results.make_saved import SAVED, area_table, figures
from tests.results.surveys import AREA_METHODS

FILES = sorted(SAVED.glob("*/*.saeglm"))


def test_the_newest_stored_format_has_a_file_for_every_method():
    names = {path.stem for path in FILES if path.parent == FILES[-1].parent}
    assert names >= {
        *(method.name for method in methods()),
        *(f"fay-herriot-{method}" for method in AREA_METHODS),
    }


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_an_old_file_gives_its_summary_and_estimates(path):
    fit, stored = load(path), json.loads(path.with_suffix(".json").read_text())
    found = figures(fit)
    for name, values in stored["figures"].items():
        assert list(found[name]) == list(values)
        for key, value in values.items():
            expected = pytest.approx(value, rel=1e-7) if isinstance(value, float) else value
            assert found[name][key] == expected, (name, key)

    # Only the numbers are read from the summary, so its wording may change.
    for name, coef in stored["figures"]["params"].items():
        row = re.search(rf"^{re.escape(name)} +(\S+) +(\S+)", str(fit.summary()), re.MULTILINE)
        se = stored["figures"]["bse"][name]
        assert list(map(float, row.groups())) == pytest.approx([coef, se], abs=0.05 * se)

    table = area_table(fit, path.parent)
    assert json.loads(json.dumps(list(table.index))) == stored["areas"]
    for name in {"n", "N", "sampled", "direct", "direct_se"} & set(stored):
        np.testing.assert_allclose(table[name].astype(float), np.array(stored[name], float))
    # A release may change the random streams. So simulated figures get 4.5 standard errors of the
    # difference of two runs, and a plug-in estimate the accuracy of its quadrature.
    is_bayesian = hasattr(fit, "posterior")
    noise = 4.5 * np.sqrt(2 / (len(fit.posterior) if is_bayesian else 2000))
    allowed = np.array(stored["se"]) * (noise if is_bayesian or path.stem == "ml" else 1e-4)
    assert (np.abs(table.estimate - stored["estimate"]) <= allowed).all()
    np.testing.assert_allclose(table.se, stored["se"], rtol=noise)
