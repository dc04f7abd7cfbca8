"""Regression models for hazards that are not proportional."""
