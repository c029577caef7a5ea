"""Speckle filters, frame detectors, the structure field and its correlation: arrays in, arrays out."""
