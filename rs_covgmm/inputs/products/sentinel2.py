"""Sentinel-2 L1C and L2A: a JPEG 2000 file for each band, and in L2A for each resolution."""

from rs_covgmm.errors import CovgmmError
from rs_covgmm.inputs.products.container import Container
from rs_covgmm.inputs.products.product import Layer, Product

_BANDS = ("B01", "B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B09", "B10", "B11", "B12", "SCL")
_TEN_METRES = ("B02", "B03", "B04", "B08")


def read(container: Container) -> Product | None:
    found = container.find(
        rf"GRANULE/([^/]+)/IMG_DATA/(?:R\d\dm/)?[^/]*_({'|'.join(_BANDS)})(?:_(\d\d)m)?\.(?:jp2|tif)"
    )
    if not found:
        return None
    if len({each[1] for each in found}) > 1:
        raise CovgmmError(f"{container.name}: holds several tiles; give one tile's band, or download a single tile")
    finest = {each[2].upper(): container.path(each) for each in sorted(found, key=lambda each: -int(each[3] or 0))}
    layers = (Layer(band, finest[band], band in _TEN_METRES, band == "SCL", 0) for band in _BANDS if band in finest)
    return Product(tuple(layers), tags={"SENSOR": "Sentinel-2 MSI"})
