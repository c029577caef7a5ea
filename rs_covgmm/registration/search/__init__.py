"""First step: find a coarse transform on reduced views, and weigh the evidence for it."""
