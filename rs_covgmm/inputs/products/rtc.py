"""Terrain-corrected Sentinel-1 from OPERA and from HyP3: a GeoTIFF for each polarisation, and a layover mask."""

from rs_covgmm.inputs.products.container import Container
from rs_covgmm.inputs.products.product import Product, ProductFile
from rs_covgmm.inputs.sensors import form_named_in

IDENTIFIER = r"OPERA_L2_RTC-S1_[^/]+?_v\d+\.\d+|S1\w_\w\w_\d{8}T\d{6}_\w{3}_RTC\d\d_\w_\w{6}_\w{4}"
_POLARISATIONS = ("VV", "HH", "VH", "HV")
_MASKS = ("MASK", "LS_MAP")


def read(container: Container) -> Product | None:
    found = container.find(rf"({IDENTIFIER})_({'|'.join(_POLARISATIONS + _MASKS)})\.tif")
    found.sort(key=lambda each: (_POLARISATIONS + _MASKS).index(each[2].upper()))
    if len({each[1] for each in found}) != 1 or found[0][2].upper() in _MASKS:
        return None
    entries = (
        ProductFile(each[2], container.path(each), role="flags", is_quality=True)
        if each[2].upper() in _MASKS
        else ProductFile(
            each[2], container.path(each), True, quantity=form_named_in(each[1]), common_name=each[2].lower()
        )
        for each in found
    )
    return Product(tuple(entries), tags={"SENSOR": "Sentinel-1 SAR"})
