import numpy as np
import pandas as pd
import pytest

from saeglm import datasets


@pytest.fixture
def milk():
    return datasets.load_milk()


@pytest.fixture
def areas():
    """Thirty areas with proportions; the last three have no direct estimate."""
    rng = np.random.default_rng(3)
    x, n = rng.normal(size=30), rng.integers(20, 200, 30)
    y = rng.binomial(n, 1 / (1 + np.exp(0.5 - 0.4 * x + rng.normal(0, 0.4, 30)))) / n
    frame = pd.DataFrame({"ward": range(1, 31), "x": x, "y": y, "v": y * (1 - y) / n, "n": n})
    frame.loc[27:, ["y", "v"]] = np.nan
    return frame.assign(n=np.where(frame.index < 27, n, 0), region=frame.index % 3)
