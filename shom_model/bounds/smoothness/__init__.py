"""How many continuous derivatives a term has on its region."""
