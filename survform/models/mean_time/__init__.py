"""Regression of restricted mean survival and of mean residual life."""
