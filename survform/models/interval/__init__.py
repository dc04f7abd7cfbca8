"""Interval censoring, truncation and length bias, by nonparametric maximum likelihood."""
