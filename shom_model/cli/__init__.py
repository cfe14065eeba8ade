"""The `shom` command."""

from shom_model.cli.commands import main

__all__ = ["main"]
