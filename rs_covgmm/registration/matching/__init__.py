"""Second step: from the coarse transform, measure tie points level by level, and check their model everywhere."""
