"""Searching many numbers: down a gradient, and then among whole neighbours."""
