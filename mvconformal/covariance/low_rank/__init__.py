"""`LowRank`: Σ(x) as a diagonal plus a few factors."""
