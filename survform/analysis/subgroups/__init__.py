"""A treatment's effect within subgroups."""
