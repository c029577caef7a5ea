"""xarray images, in memory or in netCDF and Zarr files."""
