"""Data file readers."""
