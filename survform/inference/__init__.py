"""From estimates and their influence to variances, intervals, bands and hypotheses."""
