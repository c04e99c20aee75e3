"""`allocate`: one budget for many independent rows, such as the cells of a network."""
