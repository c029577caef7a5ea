"""What the command has to be given for a layer of QGIS."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit
from urllib.request import url2pathname

from qgis.core import QgsProcessingException, QgsProviderRegistry, QgsVectorFileWriter, QgsVectorLayer


def source_of(layer: Any, folder: Path, context: Any) -> str:
    """A layer that no file holds as QGIS shows it is saved below ``folder``, where a later refit finds it again."""
    if isinstance(layer, QgsVectorLayer):
        return _in_file(layer) or _saved(layer, folder / "layers", context)
    if layer.providerType() == "gdal":
        return str(layer.source().partition("|")[0])
    stated = {key: values[0] for key, values in parse_qs(layer.source().replace("+", "%2B")).items()}
    if stated.get("type") == "mbtiles":
        return url2pathname(urlsplit(stated["url"]).path)
    if stated.get("type") == "xyz":
        return stated["url"] + "".join(f"|{key}={stated[key]}" for key in ("zmin", "zmax") if key in stated)
    raise QgsProcessingException(f"{layer.name()} is neither a file nor XYZ tiles; export it to GeoTIFF first.")


def _in_file(layer: Any) -> str | None:
    """The name by which the command can open a layer.

    None if it has a filter, edits that are not saved, a CRS that was assigned in QGIS, or no file at all.
    """
    is_as_filed = not (layer.subsetString() or layer.isModified()) and layer.crs() == layer.dataProvider().crs()
    if layer.providerType() != "ogr" or not is_as_filed:
        return None
    parts = QgsProviderRegistry.instance().decodeUri("ogr", layer.source())
    if parts.get("geometryType") or parts.get("vsiPrefix"):
        return None
    if parts.get("layerName"):
        return f"{parts['path']}|layername={parts['layerName']}"
    return f"{parts['path']}|layerid={parts.get('layerId') or 0}"


def _saved(layer: Any, folder: Path, context: Any) -> str:
    folder.mkdir(parents=True, exist_ok=True)
    name = re.sub(r"[^\w-]+", "_", layer.name()) or "layer"
    path = next(
        each for count in range(10_000) if not (each := folder / f"{name}{f'_{count}' if count else ''}.gpkg").exists()
    )
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.driverName, options.layerName = "GPKG", name
    status, message, *_ = QgsVectorFileWriter.writeAsVectorFormatV3(
        layer, str(path), context.transformContext(), options
    )
    if status != QgsVectorFileWriter.NoError:
        raise QgsProcessingException(f"{layer.name()} cannot be saved to {path} ({message}); choose another folder.")
    return str(path)
