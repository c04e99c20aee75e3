"""`day_staffing`: the agents of consecutive intervals, with the queue carried from each to the next."""
