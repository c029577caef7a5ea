"""A small build system: steps with keys, a manifest of what each has written, and one reconciler."""
