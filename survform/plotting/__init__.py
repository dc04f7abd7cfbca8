"""What the plots of curves and fits show. `report.plots` draws it."""
