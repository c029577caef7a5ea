"""Optical and SAR scenes of one made-up landscape, with known georeferencing errors."""
