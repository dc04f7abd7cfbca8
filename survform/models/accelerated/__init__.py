"""Rank-based regressions in which covariates rescale time."""
