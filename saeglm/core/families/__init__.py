"""The outcome distributions, one in each file, and the table in which they are found by name."""

from saeglm.core.families.base import Family
from saeglm.core.families.beta_binomial import BetaBinomial
from saeglm.core.families.binomial import Binomial
from saeglm.core.families.gamma import Gamma
from saeglm.core.families.gaussian import Gaussian
from saeglm.core.families.multinomial import Multinomial
from saeglm.core.families.negative_binomial import NegativeBinomial
from saeglm.core.families.ordinal import Ordinal
from saeglm.core.families.poisson import Poisson
from saeglm.errors import InputError, InputTypeError, check_choice, listing

FAMILIES: dict[str, type[Family]] = {
    kind.name: kind
    for kind in (
        *(Binomial, Poisson, Gaussian),
        *(NegativeBinomial, BetaBinomial, Gamma, Ordinal, Multinomial),
    )
}


def find_family(name: str, link: str | None = None, **fixed: float) -> Family:
    """The family called `name`, with `link` or else with its default one."""
    check_choice("family", name, FAMILIES)
    links = list(FAMILIES[name].curves)
    if link not in (None, *links):
        raise InputError(
            f"The {name} family has no {link!r} link here. Use {listing(links)}: "
            f"family={name!r} has the {links[0]} link."
        )
    return FAMILIES[name](link or links[0], **fixed)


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
    name, link = type(family).__name__.lower(), type(family.link).__name__.lower()
    if name == "negativebinomial":
        return find_family(NegativeBinomial.name, link, alpha=float(vars(family)["alpha"]))
    return find_family(name, link)
