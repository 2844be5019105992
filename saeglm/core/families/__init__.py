"""The outcome distributions, one in each file, and the table in which they are found by name."""

from saeglm.core.families.base import Family
from saeglm.core.families.binomial import Binomial
from saeglm.core.families.gaussian import Gaussian
from saeglm.core.families.multinomial import Multinomial
from saeglm.core.families.poisson import Poisson
from saeglm.errors import InputError, InputTypeError, check_choice, listing

FAMILIES: dict[str, type[Family]] = {
    kind.name: kind for kind in (Binomial, Poisson, Gaussian, Multinomial)
}


def find_family(name: str, link: str | None = None) -> Family:
    """The family called `name`, with `link` or else with its default one."""
    check_choice("family", name, FAMILIES)
    links = list(FAMILIES[name].curves)
    if link not in (None, *links):
        raise InputError(f"The {name} family has no {link!r} link here. Use {listing(links)}.")
    return FAMILIES[name](link or links[0])


def resolve_family(family: object) -> Family:
    """The `Family` for a name, or for a statsmodels family with its link."""
    if isinstance(family, Family):
        return family
    if isinstance(family, str):
        return find_family(family.lower())
    if isinstance(family, type) and family.__module__.startswith("statsmodels"):
        family = family()
    if not hasattr(family, "link"):
        raise InputTypeError(
            f"family must be one of {listing(FAMILIES)}, or a statsmodels family, not {family!r}."
        )
    return find_family(type(family).__name__.lower(), type(family.link).__name__.lower())
