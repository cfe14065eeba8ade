"""Formulas as tapes and graphs, and their values and derivatives on arrays."""
