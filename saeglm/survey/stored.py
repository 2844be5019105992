"""A sampling of any kind as plain values and arrays, for a saved fit, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from saeglm.survey.calibration import Calibrated, Regression
from saeglm.survey.linearisation import Sampling
from saeglm.survey.replicates import Replicated


def sampling_state(sampling: Sampling) -> dict[str, Any]:
    """Its fields. Of replicate weights, only those of its own rows are kept."""
    state = dict(vars(sampling))
    if isinstance(sampling, Replicated):
        entry = np.arange(len(sampling.weight)) if sampling.entry is None else sampling.entry
        used, state["entry"] = np.unique(entry, return_inverse=True)
        state["table"] = np.array([column[used] for column in sampling.table])
    if isinstance(sampling, Calibrated):
        state["whole"] = sampling_state(sampling.whole)
        state["regressions"] = [
            [x.data, x.indices, x.indptr, x.shape, *rest] for x, *rest in sampling.regressions
        ]
    return state


def sampling_from(state: Mapping[str, Any]) -> Sampling:
    """The inverse of `sampling_state`."""
    if "table" in state:
        return Replicated(**{**state, "table": list(state["table"])})
    if "whole" not in state:
        return Sampling(**state)
    regressions = []
    for data, indices, indptr, shape, *rest in state["regressions"]:
        x = sparse.csr_array((data, indices, indptr), shape=shape)
        x.check_format(full_check=True)  # Its products do not check bounds.
        regressions.append(Regression(x, *rest))
    own = {"whole": sampling_from(state["whole"]), "regressions": tuple(regressions)}
    return Calibrated(**{**state, **own})
