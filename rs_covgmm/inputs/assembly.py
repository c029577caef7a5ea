"""Make one Scene of several rasters that cover the same ground, as a product's files and a cube's variables do."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rs_covgmm.errors import CovgmmError, CovgmmWarning
from rs_covgmm.geometry.crs import is_same_crs
from rs_covgmm.inputs.acquisition import Acquisition
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.plain import read_raster
from rs_covgmm.inputs.products.loose import with_providers_meaning
from rs_covgmm.inputs.products.product import PackedRaster, Product, ProductFile
from rs_covgmm.inputs.quality import EXCLUSIONS, NON_ZERO, quality_kind, role_of
from rs_covgmm.inputs.scene import Layer, Scene
from rs_covgmm.storage.rasters import check_size
from rs_covgmm.storage.truncation import check_whole
from rs_covgmm.transforms.linear import Linear

_SAME_EDGE = 0.01  # pixels


def assemble(name: str, parts: Sequence[Scene]) -> Scene:
    """The layers of all the parts, in order, on the pixels of the part that has most.

    A part that cannot be laid on those by an upright scaling is left out, with a note.
    """
    lead = max(parts, key=lambda part: (part.width * part.height, part.layers[0].merit == "best"))
    layers: list[Layer] = []
    left_out = []
    for part in parts:
        extent = _extent(part, lead)
        if extent is None:
            left_out.append(part.layers[0].name)
        elif (part.width, part.height) == (lead.width, lead.height) and extent == (0, 0, lead.width, lead.height):
            layers += part.layers
        else:
            layers += [replace(layer, extent=extent) for layer in part.layers]
    check_size(name, len(layers), (lead.height, lead.width))
    notes = [note for part in parts for note in part.notes]
    if left_out:
        notes.append(
            CovgmmWarning(
                "layers_left_out",
                f"The outputs of {stem(name)} lack {', '.join(left_out)}, on another grid than the rest.",
            )
        )
    # GDAL shows a variable's attributes as its file's too, and those of flags would mark every layer.
    shared = {key: value for key, value in lead.tags.get("", {}).items() if not key.startswith("flag_")}
    return replace(
        lead,
        tags=lead.tags | {"": shared},
        name=name,
        layers=tuple(layers),
        acquisition=Acquisition.of(lead.tags.get("", {}), stem(name)),
        has_mask=False,
        notes=tuple(notes),
        is_one_file=False,
        files=tuple(dict.fromkeys([name, *(file for part in parts for file in part.files)])),
    )


def _extent(part: Scene, lead: Scene) -> tuple[float, float, float, float] | None:
    """A part's left, top, right and bottom in the lead's pixels. With no geotransform, its shape has to tell."""
    own, whole = np.array([part.width, part.height]), np.array([lead.width, lead.height])
    if not (part.georef.transform and lead.georef.transform):
        factor = np.round(whole[0] / own[0])
        return (0, 0, lead.width, lead.height) if (np.abs(whole / factor - own) < 1).all() else None
    if part.georef.crs and lead.georef.crs and not is_same_crs(part.georef.crs, lead.georef.crs):
        return None
    to_lead = Linear.from_matrix(lead.georef.transform).inverse() @ Linear.from_matrix(part.georef.transform)
    top_left, top_right, bottom_left = to_lead(own * np.array([(0, 0), (1, 0), (0, 1)]))
    edges = np.array([*top_left, top_right[0], bottom_left[1]])
    is_upright = max(abs(top_right[1] - top_left[1]), abs(bottom_left[0] - top_left[0])) < _SAME_EDGE
    if not (is_upright and (edges[2:] > np.maximum(edges[:2], 0)).all() and (edges[:2] < whole).all()):
        return None
    left, top, right, bottom = np.where(np.abs(edges - edges.round()) < _SAME_EDGE, edges.round(), edges).tolist()
    return left, top, right, bottom


def describe_product(name: str, product: Product) -> Scene:
    """Open each file that a reader has listed, and add what the product's metadata says of it."""
    if isinstance(product, PackedRaster):
        inner = with_providers_meaning(read_raster(product.entries[0].file))
        return replace(inner, name=name, is_one_file=False, files=(name, *inner.files))
    scene = assemble(name, [_part(entry, product) for entry in product.entries])
    if product.control_points and not scene.georef.transform:
        scene = replace(scene, georef=product.control_points)
    if scene.georef.kind == "none":
        raise CovgmmError(f"{name}: lacks the georeferencing that such a product has; download all of it again")
    return replace(scene, pan=_part(product.pan, product) if product.pan else None)


def _part(entry: ProductFile, product: Product) -> Scene:
    check_whole(entry.file)
    part = read_raster(entry.file)
    layer = part.layers[0].with_nodata(entry.nodata)
    named = role_of(entry.name, {}, "int" in layer.dtype)
    layer = replace(
        layer,
        name=entry.name,
        nanometres=entry.nanometres or layer.nanometres,
        role=named if entry.role == "measurement" else entry.role,
        quantity=entry.quantity,
        measure=entry.measure,
        calibration=entry.calibration,
        common_name=entry.common_name,
        scale=layer.scale if entry.scale is None else entry.scale,
        offset=layer.offset if entry.offset is None else entry.offset,
        unit=entry.unit or layer.unit,
        tags=layer.tags | {"": layer.tags[""] | entry.tags},
        merit="best" if entry.best else "usable",
        exclusion=(entry.exclusion or EXCLUSIONS.get(quality_kind(entry.name) or "", NON_ZERO))
        if entry.is_quality
        else None,
    )
    # The named domains, such as ENVI's, describe this one file and not the product.
    return replace(part, layers=(layer,), tags={"": part.tags[""] | product.tags})
