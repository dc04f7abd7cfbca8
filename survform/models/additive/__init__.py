"""Additive hazards regression."""
