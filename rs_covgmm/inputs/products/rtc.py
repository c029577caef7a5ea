"""Terrain-corrected Sentinel-1 from OPERA and from HyP3: a GeoTIFF for each polarisation, and a layover mask."""

from rs_covgmm.inputs.products.container import Container
from rs_covgmm.inputs.products.product import Layer, Product

IDENTIFIER = r"OPERA_L2_RTC-S1_[^/]+?_v\d+\.\d+|S1\w_\w\w_\d{8}T\d{6}_\w{3}_RTC\d\d_\w_\w{6}_\w{4}"
_ORDER = ("VV", "HH", "VH", "HV", "MASK", "LS_MAP")


def read(container: Container) -> Product | None:
    found = container.find(rf"({IDENTIFIER})_({'|'.join(_ORDER)})\.tif")
    found.sort(key=lambda each: _ORDER.index(each[2].upper()))
    if len({each[1] for each in found}) != 1 or len(found[0][2]) > 2:
        return None
    layers = (
        Layer(each[2], container.path(each), matched=len(each[2]) == 2, quality=len(each[2]) > 2) for each in found
    )
    return Product(tuple(layers), tags={"SENSOR": "Sentinel-1 SAR"})
