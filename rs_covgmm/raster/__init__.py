"""Rasters: where their pixels lie, what their values mean, and how to read any patch of them onto a grid."""
