"""Recurrent events, and the deaths that end them."""
