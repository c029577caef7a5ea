"""Give a result's correction to rasters: as a VRT, a copy, a resampled image, or in place."""
