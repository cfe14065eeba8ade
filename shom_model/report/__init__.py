"""Derivations and plots."""
