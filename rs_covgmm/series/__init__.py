"""Align many images with each other: choose pairs, measure them, and solve for all corrections at once."""
