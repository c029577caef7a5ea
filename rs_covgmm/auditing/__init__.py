"""Measure a delivery of scenes as it came, and hold it against a limit."""
