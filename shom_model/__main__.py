"""`python -m shom_model` is the `shom` command."""

import sys

from shom_model.cli import main

if __name__ == "__main__":
    sys.exit(main())
