"""The partial likelihood and its derivatives, under each rule for ties."""
