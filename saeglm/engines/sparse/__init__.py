"""Any sum of terms, through one sparse Cholesky factor."""
