"""Analyses that fit several models, or one model many times."""
