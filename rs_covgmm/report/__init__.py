"""A result for people to read: its wording, and the HTML pages."""
