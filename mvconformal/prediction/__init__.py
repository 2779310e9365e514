"""From a `FitState` and new rows to calibrated views, sets and intervals."""
