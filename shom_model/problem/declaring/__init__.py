"""From the arguments of `Problem` to a checked declaration with its numbers."""
