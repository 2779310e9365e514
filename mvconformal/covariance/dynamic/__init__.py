"""Covariances that follow the past: their state runs by date, within each group."""
