"""From the user's spelling of a formula to its normal form."""
