"""What the user declared, checked once."""
