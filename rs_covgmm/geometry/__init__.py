"""Coordinate systems, georeferencing, grids and sensor models. No file is opened here."""
