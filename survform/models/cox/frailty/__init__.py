"""Shared frailties and Gaussian random effects."""
