"""Whatever makes a Scene: plain rasters, products, cubes, STAC assets and xarray objects."""
