"""Building and checking start-stop rows."""
