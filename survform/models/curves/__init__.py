"""Curves and rates that assume no model."""
