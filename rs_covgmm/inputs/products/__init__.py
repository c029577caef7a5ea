"""Providers' products. A reader lists a product's files and what its metadata says of them; it opens no image."""
