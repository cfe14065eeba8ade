"""What is done to a SymPy expression: linear forms, derivatives and overflow-free evaluation."""
