"""Penalised Cox fits: ridge(), pspline(), Firth's penalty and the elastic net."""
