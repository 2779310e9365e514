"""The shapes of prediction sets, one a file, behind one protocol."""
