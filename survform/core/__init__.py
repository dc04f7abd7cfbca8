"""The contract that every model fulfils: `Model`, `Fit`, `Forecast` and `Curves`."""
