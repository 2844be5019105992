"""The kinds of knowledge about a population from which `fit.estimate` can work."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from saeglm.areas.census_moments import census_moments
from saeglm.areas.sources import check_table
from saeglm.design.columns import column_name
from saeglm.errors import InputError, InputTypeError
from saeglm.io import detached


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
    includes_sample : bool
        False if `data` holds only the people who were not surveyed. The survey adds the others.
    count : str, optional
        A column with the number of people that each row stands for.
    size : str, optional
        A column with the number of members who share each row's one outcome, such as poverty. Means
        are then over people.

    Examples
    --------
    >>> Census("census.parquet", sampled="in_survey")
    Census(sampled='in_survey', includes_sample=True, count=None, size=None)
    """

    data: Any = field(repr=False)
    _: KW_ONLY
    sampled: str | None = None
    includes_sample: bool = True
    count: str | None = None
    size: str | None = None

    def __post_init__(self) -> None:
        check_table(self.data, "A census")
        vars(self).update(data=detached(self.data))
        for name in ("sampled", "count", "size"):
            if getattr(self, name) is not None:
                column_name(name, getattr(self, name))
        if self.includes_sample not in (True, False):
            raise InputTypeError(
                f"includes_sample must be True or False, not {self.includes_sample!r}. To name a "
                "column that flags the surveyed people, use sampled=."
            )
        if self.sampled is not None and not self.includes_sample:
            raise InputError(
                "sampled= flags surveyed people in the census, and includes_sample=False says that "
                "it has none. Give one of the two."
            )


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
    """

    means: Any = field(repr=False)
    covariances: Any = field(default=None, repr=False)
    units: str = "N"

    def __post_init__(self) -> None:
        check_table(self.means, "The table of means")
        vars(self).update(means=detached(self.means), covariances=detached(self.covariances))
        column_name("units", self.units)

    @classmethod
    def from_census(cls, fit: Any, data: Any, *, by: str | None = None) -> AreaMoments:
        """The moments that `fit` needs, from a census that includes the surveyed people.

        Parameters
        ----------
        fit : results of `sae_glmm`
        data : Census, or the `data` of one
        by : str, optional
            The grouping whose groups are the areas; by default the top one.
        """
        if not hasattr(getattr(fit, "_design", None), "encoder"):
            raise InputTypeError(f"fit must come from sae_glmm, not be a {type(fit).__name__}.")
        census = data if isinstance(data, Census) else Census(data)
        if not census.includes_sample or census.size is not None:
            raise InputError(
                "Area moments describe all the people of an area, one outcome each, so they cannot "
                "come from a Census with includes_sample=False or size=."
            )
        return cls(*census_moments(fit._design, census.data, census.count, by))


@dataclass(frozen=True, eq=False)
class AreaSizes:
    """Only the size of each area, the surveyed included. Name one of `groups` and `units`.

    The unsurveyed households are filled in by Chen and Nandram's Bayesian bootstrap of the surveyed
    ones. An area with no sample borrows from its parent, or from the whole survey.

    Parameters
    ----------
    data : frame or path
        A row for each area, with its codes.
    groups : str, optional
        The column with each area's count of the last grouping, such as households.
    units : str, optional
        The column with each area's number of people, or its total trials or exposure.
    """

    data: Any = field(repr=False)
    _: KW_ONLY
    groups: str | None = None
    units: str | None = None

    def __post_init__(self) -> None:
        check_table(self.data, "The table of sizes")
        vars(self).update(data=detached(self.data))
        if (self.groups is None) == (self.units is None):
            raise InputError(
                "Name one column of sizes: groups= if it counts the last grouping (households), "
                "or units= if it counts people."
            )
        column_name("groups" if self.units is None else "units", self.column)

    @property
    def column(self) -> Any:
        """The column of sizes, whichever kind it is."""
        return self.groups if self.units is None else self.units
