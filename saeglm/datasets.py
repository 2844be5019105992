"""Small real data sets, and a synthetic survey with its census.

The sources and licences are in ``README.md`` beside the files.

Examples
--------
>>> from saeglm import datasets
>>> datasets.load_milk().shape
(43, 6)
"""

from __future__ import annotations

from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from saeglm.errors import InputError, require

__all__ = [
    "load_census2000",
    "load_county_crop",
    "load_county_crop_means",
    "load_milk",
    "load_nhanes2",
    "load_sids",
    "load_sids_shapes",
    "make_nepal_like",
]

_INSTALLED = Path(__file__).parent / "_data"
_FOLDER = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parents[1] / "data"


def load_census2000() -> pd.DataFrame:
    """29,501 workers from the 2000 United States census, who can serve as a known population.

    Returns
    -------
    DataFrame
        ``state`` (51), ``puma`` (2,024 areas, numbered within states), ``educ`` (educational
        attainment, 9 to 16), ``exper`` (years in the workforce), ``lweekinc`` (log weekly
        income), and two columns derived from that: ``weekly_income`` in dollars, and
        ``low_pay``, which is 1 below two thirds of the median.
    """
    workers = pd.read_csv(_FOLDER / "census2000.csv.gz")
    income = np.exp(workers["lweekinc"]).round(2)
    return workers.assign(
        weekly_income=income, low_pay=(income < income.median() * 2 / 3).astype(np.int64)
    )


def load_nhanes2() -> pd.DataFrame:
    """10,337 people from the second National Health and Nutrition Examination Survey.

    Returns
    -------
    DataFrame
        ``stratid`` (31 strata), ``psuid`` (two clusters in each), ``finalwgt``, ``region`` and
        ``race`` (codes), ``zinc``, and the binary ``highbp``, ``diabetes`` and ``highlead``.
        ``zinc``, ``diabetes`` and ``highlead`` have missing values.
    """
    return pd.read_csv(_FOLDER / "nhanes2.csv.gz")


def load_milk() -> pd.DataFrame:
    """Direct estimates of spending on milk in 43 areas (Arora and Lahiri, 1997).

    Returns
    -------
    DataFrame
        ``major_area``, ``small_area``, ``samp_size``, ``direct_est``, ``std_error``, ``coef_var``.
    """
    return pd.read_csv(_FOLDER / "milk.csv")


def load_county_crop() -> pd.DataFrame:
    """Corn and soybeans in 37 segments of 12 Iowa counties (Battese, Harter and Fuller, 1988).

    Returns
    -------
    DataFrame
        ``county_id``; ``corn_area`` and ``soybeans_area``, in hectares, from the survey; and
        ``corn_pixel`` and ``soybeans_pixel``, from a satellite.
    """
    return pd.read_csv(_FOLDER / "county_crop.csv")


def load_county_crop_means() -> pd.DataFrame:
    """The 12 counties of `load_county_crop`, with their sizes and means over all segments.

    Returns
    -------
    DataFrame
        ``county_id``, ``county_name``, ``samp_segments``, ``pop_segments``, and the means of
        ``corn_pixel`` and ``soybeans_pixel``, named as the survey names them.
    """
    means = pd.read_csv(_FOLDER / "county_crop_means.csv")
    return means.rename(columns=lambda name: name.removeprefix("ave_"))


def load_sids() -> pd.DataFrame:
    """Sudden infant deaths in the 100 counties of North Carolina (Cressie, 1991).

    Returns
    -------
    DataFrame
        ``county``, ``fips``, ``region`` (four); ``births``, ``deaths`` and ``nonwhite_births``
        for 1974-78; and the same three for 1979-84, with the suffix ``_1979``.
    """
    return pd.read_csv(_FOLDER / "sids.csv")


def load_sids_shapes() -> Any:
    """The boundaries for `load_sids`: a GeoDataFrame of ``county`` and ``geometry``."""
    return require("geopandas", "maps", "Reading boundaries").read_file(_FOLDER / "sids.geojson")


def make_nepal_like(
    wards: int = 120,
    sampled_wards: int = 102,
    households: int = 186,
    sampled_households: int = 12,
    seed: int = 1,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A SYNTHETIC survey and census, laid out like the Nepal survey of Chen and Nandram (2023).

    No value comes from Nepal. The outcome follows a logistic model with the linear predictor
    ``0.6 - 0.025 (age - 25) + 0.3 sex - 0.2 native + 0.1 hindu``, plus normal effects of wards
    (sd 0.6) and of households (sd 1.0). Household numbers restart in every ward.

    Parameters
    ----------
    wards, sampled_wards : int
        The wards in the census, ten to a district, and how many of them are surveyed.
    households, sampled_households : int
        The households in each ward, and how many are surveyed in each sampled ward.

    Returns
    -------
    survey, census : DataFrame
        A row per person: ``district``, ``ward``, ``household``, ``age``, ``sex``, ``native``,
        ``hindu`` and the binary outcome ``y``. The census also has ``sampled``, and its ``y``
        is the truth against which to judge estimates.
    """
    for name, part, whole in (
        ("wards", sampled_wards, wards),
        ("households", sampled_households, households),
    ):
        if not (isinstance(part, Integral) and isinstance(whole, Integral) and 0 < part <= whole):
            raise InputError(
                f"sampled_{name} must be a whole number from 1 to {name} ({whole!r}), not {part!r}."
            )
    rng = np.random.default_rng(seed)
    homes = wards * households
    home = np.repeat(np.arange(homes), 1 + rng.poisson(4.18, homes))
    ward = home // households
    age = rng.gamma(1.7, 15.0, len(home)).clip(0, 98).round().astype(np.int64)
    sex = rng.integers(0, 2, len(home))
    native = rng.binomial(1, rng.beta(2, 3, wards).repeat(households))[home]
    hindu = rng.binomial(1, 0.8, homes)[home]
    eta = 0.6 - 0.025 * (age - 25) + 0.3 * sex - 0.2 * native + 0.1 * hindu
    eta += rng.normal(0, 0.6, wards)[ward] + rng.normal(0, 1.0, homes)[home]
    draw_order = rng.permuted(np.tile(np.arange(households), (wards, 1)), axis=1).ravel()
    is_sampled = (rng.permutation(wards) < sampled_wards)[ward]
    is_sampled &= (draw_order < sampled_households)[home]
    census = pd.DataFrame(
        {
            "district": ward // 10 + 1,
            "ward": ward + 1,
            "household": home % households + 1,
            "age": age,
            "sex": sex,
            "native": native,
            "hindu": hindu,
            "y": rng.binomial(1, expit(eta)),
            "sampled": is_sampled,
        }
    )
    return census[is_sampled].drop(columns="sampled").reset_index(drop=True), census
