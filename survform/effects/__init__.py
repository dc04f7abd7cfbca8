"""Contrasts, and tests of whole terms and variables."""
