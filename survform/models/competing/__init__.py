"""Competing risks: cumulative incidence, Gray's test, and Fine and Gray's regression."""
