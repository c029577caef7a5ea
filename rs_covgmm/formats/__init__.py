"""What a result is, and the files that store it: the JSON record, the GeoPackage, and users' points."""
