"""What is done with a fit, each written once. Nothing here imports a model."""
