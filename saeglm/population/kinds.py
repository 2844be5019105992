"""The kinds of knowledge about a population from which `fit.estimate` can work."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any

import pandas as pd

from saeglm.errors import InputError, InputTypeError
from saeglm.formula.design import design_of
from saeglm.io import detached
from saeglm.population.census_moments import census_moments
from saeglm.population.sources import check_table
from saeglm.tables.columns import column_name


@dataclass(frozen=True, eq=False)
class Census:
    """A population with a row for each person, household or cell of a census table.

    Parameters
    ----------
    data : frame, path, iterable of frames or Dask DataFrame
        The top grouping's column, any lower ones, and the model's covariates. A path may be a
        folder of Parquet files. Rows may come in any order, and are streamed.
    sampled : str, optional
        A column that flags the surveyed rows. Their observed outcomes count, and only the rest are
        predicted. Without it every row is predicted.
    includes_sample : bool or None
        False if `data` holds only the people who were not surveyed. The survey adds the others.
        None if it is other people altogether, such as a subgroup or another year's population.
        Every row is then predicted, and an area may be smaller than its sample.
    count : str, optional
        A column with the number of people that each row stands for.
    size : str, optional
        A column with the number of members who share each row's one outcome, such as poverty. Means
        are then over people.
    groups : int, str, Series or dict, optional
        If `data` lacks a grouping of the model, such as the survey's clusters: how many of its
        groups each area has. Give one number, a column, or a number for each area's code.

    Examples
    --------
    >>> from saeglm import Census
    >>> Census("census.parquet", sampled="in_survey")
    Census(sampled='in_survey', includes_sample=True, count=None, size=None)
    """

    data: Any = field(repr=False)
    _: KW_ONLY
    sampled: str | None = None
    includes_sample: bool | None = True
    count: str | None = None
    size: str | None = None
    groups: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_table(self.data, "A census")
        vars(self).update(data=detached(self.data), groups=detached(self.groups))
        for name in ("sampled", "count", "size"):
            if getattr(self, name) is not None:
                column_name(name, getattr(self, name))
        _check_per_area("groups", self.groups)
        if self.includes_sample not in (True, False, None):
            raise InputTypeError(
                f"includes_sample must be True or False (or None), not {self.includes_sample!r}. "
                "To name a column that flags the surveyed people, use sampled=."
            )
        if self.sampled is not None and not self.includes_sample:
            raise InputError(
                "sampled= flags surveyed people in the census, and includes_sample="
                f"{self.includes_sample} says that it has none. Give one of the two."
            )


def lacks_sample(census: Census) -> bool:
    """Whether the surveyed people must be added to make the whole population."""
    return census.includes_sample is not None and not census.includes_sample


@dataclass(frozen=True, eq=False)
class AreaMoments:
    """Each area's size and the moments of its covariates, the surveyed people included.

    The mean of the unsurveyed is Farrell's second-order Taylor approximation. Means alone are exact
    for a Gaussian response that is not transformed; otherwise they miss the curvature's effect.

    Parameters
    ----------
    means : frame or path
        A row for each area: its codes, `units`, and the mean of each column of the design matrix,
        named as in ``fit.params``. A model with an offset also needs the mean ``offset``.
    covariances : frame or dict, optional
        Each area's covariance matrix of those columns, as ``census.groupby(area).cov()`` gives
        them, or a dict from an area's code to its matrix.
    units : str
        The column with each area's number of people, or its total trials or exposure.
    groups : int, str, Series or dict, optional
        As in `Census`.

    Examples
    --------
    >>> from saeglm import AreaMoments, datasets, sae_glmm
    >>> survey, census = datasets.make_nepal_like(wards=20, sampled_wards=15)
    >>> fit = sae_glmm("y ~ age + sex | ward/household", survey, seed=1)
    >>> wards = census.groupby("ward")[["age", "sex"]]
    >>> moments = AreaMoments(wards.mean().assign(N=wards.size()), wards.cov())
    >>> len(fit.estimate(moments).to_frame())
    20
    """

    means: Any = field(repr=False)
    covariances: Any = field(default=None, repr=False)
    units: str = "N"
    _: KW_ONLY
    groups: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_table(self.means, "The table of means")
        vars(self).update(means=detached(self.means), covariances=detached(self.covariances))
        vars(self).update(groups=detached(self.groups))
        column_name("units", self.units)
        _check_per_area("groups", self.groups)

    @classmethod
    def from_census(cls, fit: Any, data: Any, *, by: str | None = None) -> AreaMoments:
        """The moments that `fit` needs, from a census that includes the surveyed people.

        Parameters
        ----------
        fit : results of `sae_glmm`
        data : Census, or the `data` of one
        by : str, optional
            The grouping whose groups are the areas; by default the top one. They are divided by
            any times and crossed groupings that the census has.
        """
        design = design_of(fit)
        census = data if isinstance(data, Census) else Census(data)
        if lacks_sample(census) or census.size is not None:
            raise InputError(
                "Area moments describe all the people of an area, one outcome each, so they cannot "
                "come from a Census with includes_sample=False or size=."
            )
        if isinstance(census.groups, str):
            raise InputError(
                f"Area moments do not keep the census's column {census.groups!r}. Give groups= as "
                "a Series indexed by the areas' codes."
            )
        moments = census_moments(design, census.data, census.count, by)
        return cls(*moments, groups=census.groups)


@dataclass(frozen=True, eq=False)
class AreaSizes:
    """Only the size of each area, the surveyed included. Name one of `groups` and `units`.

    The unsurveyed households are filled in by a Bayesian bootstrap of the surveyed ones, after Chen
    and Nandram. The smaller an area's sample, the more it borrows from its parent and the rest.

    Parameters
    ----------
    data : frame or path
        A row for each area, with its codes and any covariates that describe whole areas.
    groups : str, optional
        The column with each area's count of the last grouping, such as households.
    units : str, optional
        The column with each area's number of people, or its total trials or exposure.
    group_size : float, str, Series or dict, optional
        With `groups`, if only some of a group's people were surveyed: the average number of people
        (or trials, or exposure) in a group. By default it comes from the survey's weights.

    Examples
    --------
    >>> from saeglm import AreaSizes, datasets, sae_glmm
    >>> survey, census = datasets.make_nepal_like(wards=20, sampled_wards=15)
    >>> fit = sae_glmm("y ~ age + sex | ward/household", survey, seed=1)
    >>> sizes = census.groupby("ward").agg(households=("household", "nunique"))
    >>> len(fit.estimate(AreaSizes(sizes, groups="households")).to_frame())
    20
    """

    data: Any = field(repr=False)
    _: KW_ONLY
    groups: str | None = None
    units: str | None = None
    group_size: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_table(self.data, "The table of sizes")
        vars(self).update(data=detached(self.data), group_size=detached(self.group_size))
        if (self.groups is None) == (self.units is None):
            raise InputError(
                "Name one column of sizes: groups= if it counts the last grouping (households), "
                "or units= if it counts people."
            )
        column_name("groups" if self.units is None else "units", self.column)
        _check_per_area("group_size", self.group_size)
        if self.group_size is not None and self.groups is None:
            raise InputError(
                "group_size= is the size of the groups that groups= counts. Give both."
            )

    @property
    def column(self) -> Any:
        """The column of sizes, whichever kind it is."""
        return self.groups if self.units is None else self.units


def _check_per_area(argument: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real | str | pd.Series | Mapping | None):
        raise InputTypeError(
            f"{argument} must be a number, the name of a column, or a Series indexed by the areas' "
            f"codes, not a {type(value).__name__}."
        )
    if isinstance(value, Real) and not 0 < float(value) < float("inf"):
        raise InputError(f"{argument}={value} must be a positive number.")
