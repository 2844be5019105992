"""The table of fitting methods, and the check of a call against a method's own options."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from saeglm.engines.records import Record
from saeglm.errors import InputTypeError, check_choice, listing, suggestion


@dataclass(frozen=True)
class Method:
    """A way to fit. Its options are the keyword-only arguments of its engine's ``fit``."""

    name: str
    title: str
    is_bayesian: bool

    @property
    def fit(self) -> Callable[..., Record]:
        """The engine. It is imported on use, so that a script pays only for its own method."""
        return importlib.import_module(f"saeglm.engines.nested.{self.name.replace('-', '_')}").fit

    @property
    def defaults(self) -> dict[str, Any]:
        """The options, with their default values."""
        arguments = inspect.signature(self.fit).parameters.values()
        return {a.name: a.default for a in arguments if a.kind is a.KEYWORD_ONLY}


METHODS = {
    method.name: method
    for method in [
        Method("inna", "posterior draws without a Markov chain", True),
        Method("gibbs", "Gibbs sampler with adaptive rejection Metropolis steps", True),
        Method("griddy", "griddy-Gibbs sampler", True),
        Method("metropolis", "Metropolis-Hastings on the integrated posterior", True),
        Method("eb", "empirical Bayes, by EM on a normal approximation", False),
        Method("eb-stochastic", "empirical Bayes, by EM with a simulated E step", False),
        Method("ml", "maximum likelihood", False),
        Method("reml", "restricted maximum likelihood", False),
    ]
}
_BEST = "inna"
# "auto" promises the exact posterior by whatever means, so it takes no engine's own switches.
_AUTO_OPTIONS = ("draws",)


def choose_method(name: str, options: Mapping[str, Any], arguments: Sequence[str] = ()) -> Method:
    """The method called `name`, once it is known to take all the `options`.

    A misspelling of one of the caller's own `arguments` arrives as an option too.
    """
    check_choice("method", name, ["auto", *METHODS])
    method = METHODS[_BEST if name == "auto" else name]
    allowed = list(_AUTO_OPTIONS if name == "auto" else method.defaults)
    for option in options:
        if option not in allowed:
            raise InputTypeError(
                f"method={name!r} has no option {option!r}. {_remedy(option, allowed, arguments)}"
            )
    return method


def _remedy(option: str, allowed: list[str], arguments: Sequence[str]) -> str:
    takers = [name for name, method in METHODS.items() if option in method.defaults]
    if takers:
        own = f"takes {listing(allowed, 12)}" if allowed else "takes no options"
        return f"That option belongs to method={listing(takers, 8)}; this one {own}."
    return suggestion(option, [*allowed, *arguments])
