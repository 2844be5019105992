"""The models on which the samplers are compared with each other and with JAGS.

The `stratum` workload is in tests/r_compare, which has its long JAGS run.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import workloads
from saeglm.api.model import SAEGLMM
from saeglm.core.families import Family, find_family
from saeglm.priors import FlatSD, FlatVariance, HalfStudentT, InverseGamma, Normal, Shrinkage

LOGIT = find_family("binomial", "logit")


@dataclass(frozen=True)
class Case:
    """A model. `priors` has one for each grouping, and then one for a residual variance."""

    data: Callable[[], pd.DataFrame]
    covariates: tuple[str, ...]
    groupings: tuple[str, ...]
    priors: tuple
    family: Family = LOGIT
    coef_prior: dict = field(default_factory=dict)
    columns: dict = field(default_factory=dict)
    jags_sweeps: int = 25_000

    @property
    def formula(self):
        return f"y ~ {' + '.join(self.covariates)} | {'/'.join(self.groupings)}"

    def fit(self, method, seed, **options):
        prior = dict(zip([*self.groupings, "residual"], self.priors, strict=False))
        model = SAEGLMM.from_formula(self.formula, self.data(), family=self.family, **self.columns)
        return model.fit(
            method, prior=prior, coef_prior=self.coef_prior or None, seed=seed, **options
        )

    @property
    def names(self):
        """The quantities compared. Effects include those of the group's ancestors."""
        sds = [*self.groupings, "residual"][: len(self.priors)]
        effects = [f"{end} {name}" for name in self.groupings for end in ("first", "last")]
        return ["Intercept", *self.covariates, *(f"sd({name})" for name in sds), *effects]


def nested(family, branches, rows, sd, trials=1):
    """Outcomes in a tree with these numbers of `branches`; `z` is constant within top groups."""
    rng = np.random.default_rng(1)
    frame = pd.MultiIndex.from_product(map(range, branches)).to_frame(index=False)
    frame.columns = ["district", "ward", "household"][-len(branches) :]
    frame = frame.loc[frame.index.repeat(rng.integers(1, 2 * rows, len(frame)))]
    codes = [frame.groupby(list(frame)[: i + 1]).ngroup().to_numpy() for i in range(len(branches))]
    frame = frame.reset_index(drop=True).assign(
        x=rng.normal(size=len(frame)),
        z=rng.normal(size=branches[0])[codes[0]],
        n=rng.integers(1, trials + 1, len(frame)),
    )
    eta = -0.3 + 0.5 * frame["x"].to_numpy() - 0.4 * frame["z"].to_numpy()
    eta += sum(rng.normal(0, s, code.max() + 1)[code] for s, code in zip(sd, codes, strict=False))
    size = frame["n"].to_numpy()
    offset = np.log(size) if family.name == "poisson" else 0
    return frame.assign(y=family.simulate(rng, eta + offset, size, np.array(sd[-1:])))


def _hospitals(prior, **options):
    def data():
        return workloads.make("hospitals")[0]

    return Case(data, ("female", "age"), ("hospital",), (prior,), **options)


def _nested(family, branches, rows, sd, priors, trials=1, **options):
    data = partial(nested, family, branches, rows, sd, trials)
    groupings = ("district", "ward", "household")[-len(branches) :]
    return Case(data, ("x", "z"), groupings, priors, family, **options)


CASES = {
    "hospitals": _hospitals(Shrinkage()),
    "hospitals-flat-variance": _hospitals(FlatVariance()),
    "hospitals-flat-sd": _hospitals(FlatSD()),
    "hospitals-inverse-gamma": _hospitals(InverseGamma(0.01, 0.01)),
    "hospitals-half-t": _hospitals(HalfStudentT(3, 0.1)),
    "hospitals-normal": _hospitals(
        Shrinkage(), coef_prior={"Intercept": Normal(0.2, 0.3), "female": Normal(0, 0.1)}
    ),
    "poisson": _nested(
        find_family("poisson", "log"),
        (15, 5),
        2,
        (0.7, 0.5),
        (Shrinkage(), Shrinkage()),
        trials=6,
        columns={"exposure": "n"},
        jags_sweeps=80_000,
    ),
    "three-level": _nested(
        LOGIT, (12, 4, 4), 4, (0.8, 0.7, 0.9), (Shrinkage(),) * 3, jags_sweeps=60_000
    ),
    "probit": _nested(
        find_family("binomial", "probit"),
        (15, 5),
        4,
        (0.6, 0.5),
        (HalfStudentT(), InverseGamma(2, 0.5)),
        jags_sweeps=80_000,
    ),
    "cloglog": _nested(
        find_family("binomial", "cloglog"),
        (20,),
        3,
        (0.5,),
        (FlatVariance(),),
        trials=5,
        columns={"trials": "n"},
        jags_sweeps=80_000,
    ),
    "gaussian": _nested(
        find_family("gaussian", "identity"),
        (12, 5),
        3,
        (1.5, 0.6, 1.0),
        (FlatSD(),) * 3,
        jags_sweeps=80_000,
    ),
}
