"""Formulas for reading: LaTeX, MathML and plain text."""
