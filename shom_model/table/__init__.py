"""Named columns of equal length, from a file or from memory."""

from shom_model.table.table import TARGET_NAMES, Table

__all__ = ["TARGET_NAMES", "Table"]
