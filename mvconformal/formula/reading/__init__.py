"""The columns of any frame, read into a form that does not depend on their dtypes."""
