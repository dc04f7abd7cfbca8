"""The same sums on the partitions of a Dask DataFrame. Only this package imports Dask."""
