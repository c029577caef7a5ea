"""A raster that GDAL opens by itself, as a Scene; and the tags by which what we write reads back the same."""

import re
from dataclasses import replace

from rasterio.enums import ColorInterp, MaskFlags

from rs_covgmm._types import Dataset
from rs_covgmm.errors import redact
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.inputs.acquisition import Acquisition
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.quality import role_of
from rs_covgmm.inputs.scene import Layer, LayerRole, Merit, Scene, Tags
from rs_covgmm.storage.names import is_remote
from rs_covgmm.storage.rasters import open_raster

CORRECTIONS_TAG = "RS_COVGMM_CORRECTIONS"
"""Lists the results that a written raster already carries, so that none is applied twice."""
_BEST_TAG = "RS_COVGMM_MATCHED"
_ROLE_TAG = "RS_COVGMM_CLASSES"
_LABEL_TAGS = {"name": "LAYER_NAME", "date": "LAYER_DATE", "position": "LAYER_POSITION"}
_MEANING_TAGS = {"quantity": "RS_COVGMM_QUANTITY", "measure": "RS_COVGMM_MEASURE"}
_OUR_TAGS = (CORRECTIONS_TAG, *_MEANING_TAGS.values(), _BEST_TAG, _ROLE_TAG, *_LABEL_TAGS.values())
FILL_TAG = "_FillValue"
"""CF's name for a layer's nodata value. It serves where a file has no room for one that differs between bands."""

_NOT_CONTENT = re.compile(r"IMAGE_STRUCTURE|(DERIVED_)?SUBDATASETS|RPC|GEOLOCATION|xml:.*|json:.*")
_NUMBER = re.compile(r"\s*-?(\d+\.?\d*(e[+-]?\d+)?|nan)", re.IGNORECASE)


def read_raster(name: str) -> Scene:
    with open_raster(name) as dataset:
        return describe_raster(name, dataset)


def describe_raster(name: str, dataset: Dataset) -> Scene:
    """Describe an open raster as a scene. No pixels are read."""
    is_slow = is_remote(name) or any(file.lower().endswith(".jp2") for file in dataset.files)
    return Scene(
        name=name,
        width=dataset.width,
        height=dataset.height,
        georef=Georef.of(dataset),
        layers=_layers(name, dataset),
        acquisition=Acquisition.of(dataset.tags(), stem(name)),
        tags=_tags(dataset, 0),
        corrections=corrections_of(dataset),
        has_mask=dataset.mask_flag_enums[0] == [MaskFlags.per_dataset],
        is_one_file=True,
        files=tuple(dict.fromkeys([name, *(redact(file) if is_remote(file) else file for file in dataset.files)])),
        in_strips=dataset.block_shapes[0][1] == dataset.width,
        prefers_overviews=bool(is_slow and dataset.overviews(1) and "complex" not in dataset.dtypes[0]),
    )


def corrections_of(dataset: Dataset) -> tuple[str, ...]:
    return tuple(filter(None, dataset.tags().get(CORRECTIONS_TAG, "").split(",")))


def scene_tags(scene: Scene) -> Tags:
    """The metadata to write for a scene as a whole."""
    listed = {CORRECTIONS_TAG: ",".join(scene.corrections)} if scene.corrections else {}
    return scene.tags | {"": scene.tags.get("", {}) | listed}


def layer_tags(layer: Layer) -> Tags:
    """The metadata to write for a layer: its own, and what GDAL has no property for."""
    ours = {}
    if layer.date or layer.position:
        ours = {tag: value for field, tag in _LABEL_TAGS.items() if (value := getattr(layer, field))}
    if layer.role in ("classes", "flags") and not layer.palette:
        ours[_ROLE_TAG] = layer.role
    if layer.measure:
        ours |= {tag: value for field, tag in _MEANING_TAGS.items() if (value := getattr(layer, field))}
    if layer.merit == "best":
        ours[_BEST_TAG] = "yes"
    if layer.nanometres and not _nanometres(layer.tags):
        ours |= {"wavelength": f"{layer.nanometres:g}", "wavelength_units": "nanometers"}
    return layer.tags | {"": layer.tags.get("", {}) | ours}


def _tags(dataset: Dataset, band: int) -> Tags:
    """The tags that describe the content, not the file or where it lies."""
    domains = sorted(domain for domain in dataset.tag_namespaces(band) if domain and not _NOT_CONTENT.fullmatch(domain))
    default = {key: value for key, value in dataset.tags(band).items() if key not in _OUR_TAGS}
    return {"": default} | {domain: dataset.tags(band, ns=domain) for domain in domains}


def _layers(name: str, dataset: Dataset) -> tuple[Layer, ...]:
    colours, shared_tags, bad_bands = dataset.colorinterp, dataset.tags(), _envi_bad_bands(dataset)
    scales, offsets, units, descriptions = dataset.scales, dataset.offsets, dataset.units, dataset.descriptions
    layers = []
    for index, band in enumerate(dataset.indexes):
        stated, tags = dataset.tags(band), _tags(dataset, band)
        layer = Layer(
            file=name,
            band=band,
            shape=dataset.shape,
            dtype=dataset.dtypes[index],
            nanometres=_nanometres(tags),
            nodata=dataset.nodatavals[index],
            scale=scales[index],
            offset=offsets[index],
            unit=units[index] or "",
            colour=colours[index].name,
            palette=tuple(dataset.colormap(band).values()) if colours[index] == ColorInterp.palette else (),
            tags=tags,
            quantity=stated.get(_MEANING_TAGS["quantity"]),
            measure=stated.get(_MEANING_TAGS["measure"]),
            merit=_merit(stated, band in bad_bands),
        )
        layer = _labelled(layer, descriptions[index] or "", stated).with_nodata(_number(stated.get(FILL_TAG, "")))
        layers.append(replace(layer, role=_role(layer, stem(name), shared_tags | stated)))
    return tuple(layers)


def _labelled(layer: Layer, description: str, stated: dict[str, str]) -> Layer:
    name, date, position = (stated.get(tag, "") for tag in _LABEL_TAGS.values())
    if date or position:
        ours = replace(layer, name=name, date=date or None, position=position)
        if description in ("", ours.label):  # unless someone has renamed the band since
            return ours
    along = [f"{key.partition('_DIM_')[2]} {value}" for key, value in stated.items() if "_DIM_" in key]
    return replace(layer, name=description, position="" if description else ", ".join(along))


def _role(layer: Layer, file_stem: str, stated: dict[str, str]) -> LayerRole:
    if layer.colour == "alpha":
        return "alpha"
    if layer.palette or _ROLE_TAG in stated:
        return "flags" if stated.get(_ROLE_TAG) == "flags" else "classes"
    own = role_of(layer.name, stated, "int" in layer.dtype)
    return role_of(file_stem, {}, "int" in layer.dtype) if own == "measurement" else own


def _merit(stated: dict[str, str], listed_as_bad: bool) -> Merit:
    if _BEST_TAG in stated:
        return "best"
    return "bad" if listed_as_bad or stated.get("bbl") == "0" else "usable"


def _envi_bad_bands(dataset: Dataset) -> set[int]:
    marks = re.findall(r"[\d.]+(?:e[+-]?\d+)?", dataset.tags(ns="ENVI").get("bbl", ""), re.IGNORECASE)
    return {band for band, mark in enumerate(marks, 1) if re.fullmatch(r"0+\.?0*(e.*)?", mark, re.IGNORECASE)}


def _nanometres(tags: Tags) -> float | None:
    stated = {key.lower(): value for key, value in (tags.get("", {}) | tags.get("IMAGERY", {})).items()}
    keys = ("central_wavelength_um", "wavelength", "netcdf_dim_wavelength")
    return as_nanometres(_number(next(filter(None, map(stated.get, keys)), "")))


def as_nanometres(wavelength: float | None) -> float | None:
    """A wavelength in nanometres, from micrometres or nanometres. No band lies under 100 nm, or over 100 µm."""
    if wavelength is None or not wavelength > 0:
        return None
    return float(wavelength) * (1000 if wavelength < 100 else 1)


def _number(text: str) -> float | None:
    found = _NUMBER.match(text)
    return float(found[0]) if found else None
