"""Second step: from that pose, measure precise matches tile by tile, and fit one model to them."""
