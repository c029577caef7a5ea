"""Choosing a model for the matches, and the terms of its error budget."""
