"""Regression in discrete time."""
