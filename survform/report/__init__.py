"""Tables and plots of plain data. Nothing here knows a model."""
