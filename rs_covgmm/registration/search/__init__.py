"""First step: find a coarse transform on reduced overviews, and weigh the evidence for it."""
