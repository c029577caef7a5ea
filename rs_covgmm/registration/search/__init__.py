"""First step: find the gross pose on decimated views, and weigh the evidence for it."""
