"""Parametric regression: families of distributions, and one likelihood for them all."""
