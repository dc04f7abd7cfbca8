"""Columns of any library as numbers, factors and dates; the signs of a misread file; `Surv`."""
