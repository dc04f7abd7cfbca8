"""Fits on a Dask DataFrame, from sums over its partitions. Only this package imports Dask.

The *driver* is the user's process, and the *workers* hold the rows. Read `partitions` first, for
the operations on partitions; then `request` and `frame`, which evaluate a formula; then `cells`,
`carries` and `engine` for the Cox model.
"""
