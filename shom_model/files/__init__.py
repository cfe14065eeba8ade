"""Data file readers, and the parser of formulas typed on a command line."""

from shom_model.files.formats import read
from shom_model.files.formula import parse_formula

__all__ = ["parse_formula", "read"]
