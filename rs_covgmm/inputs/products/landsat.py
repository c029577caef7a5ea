"""Landsat Collection 2, levels 1 and 2: a GeoTIFF for each band."""

from rs_covgmm.inputs.products.container import Container
from rs_covgmm.inputs.products.product import Layer, Product

IDENTIFIER = r"L([COTEM])(\d\d)_L[12]\w\w_\d{6}_\d{8}_\d{8}_\d\d_\w\w"


def read(container: Container) -> Product | None:
    found = container.find(rf"({IDENTIFIER})_((?:S[RT]_)?B(\d+)(?:_VCID_\d)?|QA_PIXEL)\.TIF")
    if len({each[1] for each in found}) != 1 or not container.find(r"_MTL\.(txt|xml|json)|_QA_PIXEL\.TIF"):
        return None
    # Blue to near infrared. From Landsat 8 on, a coastal band comes before them.
    first, layers, pan = 2 if int(found[0][3]) >= 8 else 1, [], None
    for each in sorted(found, key=lambda each: int(each[5] or 99)):
        if each[4].upper() == "B8":
            pan = container.path(each)
        elif each[5]:
            layers.append(Layer(each[4].upper(), container.path(each), first <= int(each[5]) < first + 4, nodata=0))
        else:
            layers.append(Layer("QA_PIXEL", container.path(each), quality=True, nodata=0))
    return Product(tuple(layers), pan=pan, tags={"SENSOR": f"Landsat {int(found[0][3])}"}) if layers else None
