"""Checks for the parts of numba that the kernels use and that numba does not promise to keep.

pip is held to the tested versions by pyproject.toml, but a later upgrade of numba alone is not.
"""

from __future__ import annotations

import pkgutil

import numba

_PRIVATE_PARTS = (
    "numba.core.base:BaseContext.make_array",
    "numba.core.cgutils:get_item_pointer",
    "numba.core.cgutils:get_or_insert_function",
    "numba.core.cgutils:unpack_tuple",
    "numba.core.codegen:JITCodeLibrary._optimize_final_module",
    "numba.core.codegen:JITCodeLibrary._optimize_functions",
    "numba.core.compiler:Flags.no_compile",
    "numba.core.cpu:CPUTargetOptions._nrt",
    "numba.core.cpu:CPUTargetOptions.forceinline",
    "numba.core.event:Listener",
    "numba.core.event:register",
    "numba.core.typed_passes:NopythonRewrites",
    "numba.extending:models.PrimitiveModel",
)


def check_numba() -> None:
    """Say which part is gone and what to install, before a kernel fails deep in the compiler."""
    for part in _PRIVATE_PARTS:
        try:
            pkgutil.resolve_name(part)
        except (ImportError, AttributeError) as error:
            raise ImportError(
                f"saeglm does not work with numba {numba.__version__}, which has no "
                f"{part.replace(':', '.')}. Install a version of numba that saeglm allows: "
                "`pip check` names them, and installing saeglm again brings one."
            ) from error
