"""Refitting a model on resamples."""
