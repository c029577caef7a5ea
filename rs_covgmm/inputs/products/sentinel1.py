"""Sentinel-1 GRD: a GeoTIFF for each polarisation, placed by the geolocation grid in its annotation."""

from rs_covgmm.errors import CovgmmError
from rs_covgmm.inputs.products.container import Container
from rs_covgmm.inputs.products.product import Layer, Product


def read(container: Container) -> Product | None:
    found = container.find(r"measurement/s1\w-\w+-(grd|slc)-(vv|vh|hh|hv)-[^/]*\.tiff?")
    if not found:
        return None
    if found[0][1].lower() == "slc" and len({each[2] for each in found}) < len(found):
        raise CovgmmError(f"{container.name}: is an SLC of several swaths; give the GRD, or one measurement file")
    found.sort(key=lambda each: each[0].rpartition("-")[2])  # the image's number: the like polarisation is first
    layers = tuple(Layer(each[2].upper(), container.path(each), matched=True, nodata=0) for each in found)
    manifests = container.find(r"manifest\.safe") if container.find(r"annotation/s1[^/]*\.xml") else []
    return Product(layers, container.path(manifests[0]) if manifests else None, tags={"SENSOR": "Sentinel-1 SAR"})
