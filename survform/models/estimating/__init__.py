"""What the regressions that solve an estimating equation share."""
