"""The plot methods of results, as mixins. They choose the data; `report.plots` draws it."""
