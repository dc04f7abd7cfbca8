"""What every model, fit and forecast is, and what a tool may ask of them."""
