"""Who is at risk when, and sums over them."""

from survform.risksets.sets import RiskSets

__all__ = ["RiskSets"]
