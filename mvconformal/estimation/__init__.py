"""From rows to a `FitState`: the split, the fit, the calibration and the checks on the data."""
