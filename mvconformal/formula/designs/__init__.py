"""The terms of a right side, what they learn in training, and the matrices that they build."""
