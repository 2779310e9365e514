"""The parts of the saved format: values, frames, the package's records, and others' objects."""
