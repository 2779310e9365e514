"""From the user's frames to `Rows`: inputs, the schema, periods and lags."""
