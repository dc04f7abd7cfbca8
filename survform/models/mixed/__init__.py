"""Cox models with Gaussian random effects."""
