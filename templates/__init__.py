"""Ready problems in plain SymPy, to run as they are or to copy."""
