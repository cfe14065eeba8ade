"""A run saved to a file, and resumed from it."""
