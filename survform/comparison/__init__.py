"""Comparing, choosing and scoring models."""
