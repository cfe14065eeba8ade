"""Data file readers, and the parser of formulas typed on a command line."""

from shom_model.files.formats import read

__all__ = ["read"]
