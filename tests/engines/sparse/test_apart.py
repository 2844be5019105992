"""A nested model pays nothing for the sparse engine."""

import subprocess
import sys

SCRIPT = """
import sys
import saeglm

survey, census = saeglm.datasets.make_nepal_like(wards=12, sampled_wards=10)
fit = saeglm.sae_glmm("y ~ age | ward/household", survey, draws=100, seed=1)
fit.summary(), fit.estimate(saeglm.Census(census, sampled="sampled"))
for name, module in list(sys.modules.items()):
    kernels = vars(module).values() if name.startswith("saeglm.kernels.") else ()
    if any(getattr(k, "signatures", None) and k.__module__ == name for k in kernels):
        print(name.rpartition(".")[2])
"""
SPARSE = {"cholesky", "latent", "leaves", "ordering", "remainder", "sparse_chain"}


def test_a_nested_fit_compiles_or_loads_no_sparse_kernel():
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    used = set(run.stdout.split())
    assert "quadrature" in used
    assert not used & SPARSE
