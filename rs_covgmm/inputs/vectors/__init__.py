"""Vector files: telling them from rasters, and reading their layers."""
