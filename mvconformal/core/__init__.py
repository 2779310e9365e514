"""Array helpers, bases, scaling, trees, `Rows`, workers and Dask partitions."""
