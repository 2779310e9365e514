"""Data on which a fit goes through, and yet its numbers would mislead."""
