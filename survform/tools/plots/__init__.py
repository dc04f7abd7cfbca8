"""Plots of a fit. They choose the data, and `report.plots` draws it."""
