"""A product's layers as one VRT, on the grid of those that are matched."""

from contextlib import ExitStack
from typing import Any
from xml.etree import ElementTree as xml

import numpy as np
import rasterio
from rasterio.dtypes import dtype_rev, typename_fwd

from rs_covgmm.inputs.products.product import CLASSES_TAG, MATCHED_TAG, Layer, Product

PRODUCT_TAG = "RS_COVGMM_PRODUCT"


def stack_text(product: Product) -> str:
    with ExitStack() as stack:
        lead = next((layer.file for layer in product.layers if layer.matched), product.layers[0].file)
        files = {layer.file for layer in product.layers} | {product.placed_by or lead}
        opened = {file: stack.enter_context(rasterio.open(file)) for file in sorted(files)}
        (height, width), placing = opened[lead].shape, opened[product.placed_by or lead]
        root = xml.Element("VRTDataset", rasterXSize=str(width), rasterYSize=str(height))
        _add_tags(root, product.tags | placing.tags() | {PRODUCT_TAG: "yes"})
        _add_georeferencing(root, product, placing)
        kinds = {opened[layer.file].dtypes[layer.band - 1] for layer in product.layers}
        kind = kinds.pop() if len(kinds) == 1 else np.result_type(*kinds).name
        for number, layer in enumerate(product.layers, 1):
            band = _add(root, "VRTRasterBand", dataType=typename_fwd[dtype_rev[kind]], band=number)
            _describe(band, layer, opened[layer.file])
            source = _add(band, "SimpleSource")
            _add(source, "SourceFilename", layer.file, relativeToVRT=0)
            _add(source, "SourceBand", layer.band)
            _add(source, "SrcRect", xOff=0, yOff=0, xSize=opened[layer.file].width, ySize=opened[layer.file].height)
            _add(source, "DstRect", xOff=0, yOff=0, xSize=width, ySize=height)
    return xml.tostring(root, encoding="unicode")


def _add(parent: xml.Element, tag: str, text: object = None, **attributes: object) -> xml.Element:
    element = xml.SubElement(parent, tag, {name: str(value) for name, value in attributes.items()})
    element.text = None if text is None else str(text)
    return element


def _add_tags(parent: xml.Element, tags: dict[str, str], **domain: str) -> None:
    group = _add(parent, "Metadata", **domain)
    for key, value in tags.items():
        _add(group, "MDI", value, key=key)


def _add_georeferencing(root: xml.Element, product: Product, placing: Any) -> None:
    points, crs = placing.gcps
    table = [(point.col, point.row, point.x, point.y, point.z or 0) for point in points] or product.control_points
    if placing.rpcs:
        _add_tags(root, placing.tags(ns="RPC"), domain="RPC")
    if not placing.transform.is_identity:
        _add(root, "SRS", placing.crs.to_wkt() if placing.crs else product.crs)
        _add(root, "GeoTransform", ", ".join(map(repr, placing.transform.to_gdal())))
    elif table:
        listed = _add(root, "GCPList", Projection=crs.to_wkt() if crs else "EPSG:4326")
        for number, values in enumerate(table, 1):
            _add(listed, "GCP", Id=number, **dict(zip(("Pixel", "Line", *"XYZ"), values, strict=False)))


def _describe(band: xml.Element, layer: Layer, dataset: Any) -> None:
    index = layer.band - 1
    nodata = dataset.nodatavals[index] if layer.nodata is None else layer.nodata
    properties = {
        "Description": layer.name,
        "NoDataValue": nodata,
        "Scale": dataset.scales[index],
        "Offset": dataset.offsets[index],
    }
    for tag, value in properties.items():
        if value is not None:
            _add(band, tag, value)
    marks = {tag: "yes" for tag, marked in ((MATCHED_TAG, layer.matched), (CLASSES_TAG, layer.quality)) if marked}
    _add_tags(band, dataset.tags(layer.band) | marks)
