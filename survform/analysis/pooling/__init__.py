"""Combining the results of several imputations by Rubin's rules."""
