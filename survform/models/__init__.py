"""The models. Each supplies estimates, their influence and a forecast."""
