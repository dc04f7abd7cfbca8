"""How the rows were sampled or weighted, and the variance that follows."""
