"""The sections of a derivation, one subject a file."""
