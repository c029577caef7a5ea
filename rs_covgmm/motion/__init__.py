"""What is left after a correction: how far each place lies from where the reference shows it."""
