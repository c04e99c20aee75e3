"""Searching one number: the least or greatest value at which the limits hold."""
