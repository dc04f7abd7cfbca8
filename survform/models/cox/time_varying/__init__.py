"""Coefficients that change with time: tt() and tvc()."""
