"""Maps of the plane, each of which moves points and frames, and can be fitted to them."""
