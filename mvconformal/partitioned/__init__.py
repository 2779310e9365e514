"""Fitting on a Dask frame: a sample in memory gives the start, and sums over partitions the end."""
