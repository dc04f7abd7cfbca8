"""Plots of plain data. Each draws on an Axes and returns it; no global style is changed."""
