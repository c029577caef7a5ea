"""STAC: a job's scenes from catalogues and searches, and corrected items for them."""
