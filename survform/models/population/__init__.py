"""Comparing a cohort with the population: rate tables, expected and net survival."""
