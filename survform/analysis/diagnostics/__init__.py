"""Plots that set a fit beside a nonparametric estimate."""
