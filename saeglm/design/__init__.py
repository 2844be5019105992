"""From a formula and a frame to checked arrays, and the same encoding on new data. Private."""

from saeglm.design.basis import orthonormalise
from saeglm.design.build import build_design
from saeglm.design.codes import CodeMatcher, hash_codes, rank_codes
from saeglm.design.columns import is_missing, numeric_column, require_columns
from saeglm.design.expressions import caller_context
from saeglm.design.fixed import FixedDesign, build_fixed
from saeglm.design.group_weights import settle_weights, with_weight_powers
from saeglm.design.outcome import Response
from saeglm.design.prior_setup import check_separation, resolve_priors
from saeglm.design.record import Design, Rows
from saeglm.design.rules import reading_stored
from saeglm.design.spellings import code_text
from saeglm.design.stored import check_fingerprint, check_stored_formula, formula_state

__all__ = [
    "CodeMatcher",
    "Design",
    "FixedDesign",
    "Response",
    "Rows",
    "build_design",
    "build_fixed",
    "caller_context",
    "check_fingerprint",
    "check_separation",
    "check_stored_formula",
    "code_text",
    "formula_state",
    "hash_codes",
    "is_missing",
    "numeric_column",
    "orthonormalise",
    "rank_codes",
    "reading_stored",
    "require_columns",
    "resolve_priors",
    "settle_weights",
    "with_weight_powers",
]
