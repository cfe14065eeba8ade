"""The problem in exact numbers, and arithmetic that encloses its values."""
