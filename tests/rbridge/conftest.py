import numpy as np
import pandas as pd
import pytest
from scipy.special import expit


@pytest.fixture(scope="session")
def survey():
    """Twelve wards of four blocks of 20 people, with an outcome of each family."""
    rng = np.random.default_rng(0)
    block = np.arange(960) // 20
    people = pd.DataFrame({"ward": block // 4, "block": block % 4, "age": rng.normal(size=960)})
    people["school"] = pd.Categorical.from_codes(rng.integers(0, 3, 960), ["none", "some", "all"])
    eta = 0.5 * people.age + 0.3 * people.school.cat.codes
    eta += rng.normal(0, 0.7, 12)[people.ward] + rng.normal(0, 0.5, 48)[block]
    people["size"], people["w"] = rng.integers(1, 6, 960), rng.uniform(1, 4, 960)
    return people.assign(
        y=rng.binomial(1, expit(eta)),
        hits=rng.binomial(people["size"], expit(eta)),
        count=rng.poisson(people["size"] * np.exp(eta)),
        height=rng.normal(eta),
    )
