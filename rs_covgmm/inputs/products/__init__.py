"""Providers' products as single scenes. A reader names a product's files; GDAL reads them where they lie."""
