"""Data file readers, and the parser of formulas typed on a command line."""

from shom_model.files.formats import read
from shom_model.files.formula import evaluate_formula, parse_formula

__all__ = ["evaluate_formula", "parse_formula", "read"]
