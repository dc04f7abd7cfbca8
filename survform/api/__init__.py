"""The functions that choose an estimator by the response, and so stand above the families."""
