"""Small area estimation with generalized linear mixed models."""
