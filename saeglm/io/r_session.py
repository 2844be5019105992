"""The embedded R session: starting it, and calling our R functions with values.

Only rpy2's low-level interface is used, so conversion rules that the user has switched on
(``pandas2ri``) change nothing here.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Mapping
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from saeglm.errors import MissingDependencyError, ModelError, require

_INSTALL = {
    "INLA": "INLA is not on CRAN: its own site, r-inla.org, says how to install it.",
    "rjags": 'Install the program JAGS, and then in R: install.packages("rjags")',
}


@cache
def interface() -> Any:
    """``rpy2.rinterface``, with R running."""
    require("rpy2", "r", "Working with R")
    if not os.environ.get("R_HOME") and shutil.which("R") is None and os.name != "nt":
        raise MissingDependencyError(
            "R was not found. Install it (on Debian or Ubuntu: apt install r-base), or set R_HOME "
            "to the folder that `R RHOME` prints."
        )
    libraries = os.environ.get("LD_LIBRARY_PATH")
    try:
        import rpy2.robjects  # This starts R, as the user's own import would.
    except Exception as error:  # A mismatch of rpy2 and R fails in many ways.
        raise MissingDependencyError(
            f"rpy2 could not start R: {error}\nCheck that R is installed and R_HOME is right. An "
            "older R needs an older rpy2; for R 4.2: pip install rpy2==3.5.17"
        ) from error
    finally:
        # rpy2 puts R's library path in the environment. It does nothing for this process, and can
        # make the workers of joblib and Dask load the system's libpython instead of their own.
        os.environ.pop("LD_LIBRARY_PATH", None)
        if libraries is not None:
            os.environ["LD_LIBRARY_PATH"] = libraries
    return rpy2.rinterface


def need(package: str) -> None:
    """Say how to install an R package that is missing."""
    if not interface().baseenv["requireNamespace"](package, quietly=True)[0]:
        remedy = _INSTALL.get(package, f'In R: install.packages("{package}")')
        raise MissingDependencyError(f"The R package {package} is not installed. {remedy}")


class RCode:
    """The functions in some of our files of R code. They are read, and R started, on first use."""

    def __init__(self, *paths: Path) -> None:
        self.paths = paths

    def call(self, function: str, /, **arguments: Any) -> tuple[Any, list[str]]:
        """The value of one of the functions, and the warnings and messages that it gave."""
        found = fields(self._functions["attempt"](self._functions[function], send(arguments)))
        if found["error"] is not None:
            raise ModelError(f"R stopped with an error: {found['error'][0]}")
        return found["value"], list(found["said"])

    @cached_property
    def _functions(self) -> Any:
        """An R environment of our own, so that nothing lands in the user's workspace."""
        base = interface().baseenv
        # The parent skips the workspace, where a user's own `sd` or `data` would mask R's.
        environment = base["new.env"](parent=base["asNamespace"]("stats"))
        for path in (Path(__file__).with_suffix(".R"), *self.paths):
            base["sys.source"](str(path), environment)
        return environment


def fields(r_list: Any) -> dict[str, Any]:
    """The elements of a named R list, with None for NULL."""
    r = interface()
    values = r.ListSexpVector(r_list)
    return {
        name: None if value.typeof == r.RTYPES.NILSXP else value
        for name, value in zip(r.baseenv["names"](r_list), values, strict=True)
    }


def send(value: Any) -> Any:
    """A Python value as an R value. Dicts and lists become lists, and arrays become vectors."""
    r = interface()
    if value is None:
        return r.NULL
    if isinstance(value, r.Sexp):
        return value
    if isinstance(value, Mapping):
        return r.baseenv["names<-"](send(list(value.values())), r.StrSexpVector(list(value)))
    if isinstance(value, list):
        return r.ListSexpVector([send(item) for item in value])
    array = np.asarray(value)
    flat = array.ravel(order="F")
    if array.dtype.kind in "UO":
        vector = r.StrSexpVector(flat.tolist())
    elif array.dtype.kind == "b":
        vector = r.BoolSexpVector(flat.tolist())
    elif array.dtype.kind in "iu":
        vector = r.IntSexpVector.from_memoryview(flat.astype(np.int32).data)
    else:
        vector = r.FloatSexpVector.from_memoryview(flat.astype(float).data)
    return r.baseenv["dim<-"](vector, send(array.shape)) if array.ndim == 2 else vector
