"""The detected GeoTIFFs of Capella, ICEYE and Umbra. Each is one polarisation, with metadata in it or beside it."""

import json
import re
from contextlib import suppress
from pathlib import Path

from rs_covgmm.inputs.products.container import Container
from rs_covgmm.inputs.products.product import PackedRaster, Product, ProductFile
from rs_covgmm.inputs.scene import Measure
from rs_covgmm.storage.names import is_local, parts_of

_CAPELLA = r"CAPELLA_C\d+_\w\w_GE[OC]_([HV]{2})_\d{14}_\d{14}"
_ICEYE = r"ICEYE_(?:\w+_)?(?:GRD|ORT)(?:_\w+\d)?"
_UMBRA = r"(\d{4}-\d\d-\d\d-\d\d-\d\d-\d\d_UMBRA-\d+)_GEC"
PREVIEW = re.compile(r"(CAPELLA_|ICEYE_|_UMBRA-\d)[^/\\]*_(preview|thumb|quicklook|qlk|thm|csi|vid)[^/\\]*$", re.I)
"""The pictures that come with such an image."""
_RADIOMETRIES: dict[str, Measure] = {"sigma_nought": "sigma0", "beta_nought": "beta0", "gamma_nought": "gamma0"}


def read(container: Container) -> Product | None:
    """A folder or an archive of one delivery is its image."""
    found = container.find(rf"(?:{_CAPELLA}|{_ICEYE}|{_UMBRA})\.tiff?")
    return PackedRaster((ProductFile("", container.path(found[0])),)) if len(found) == 1 else None


def describe_image(name: str, tags: dict[str, str]) -> ProductFile | None:
    """Describe an image of Capella, ICEYE or Umbra, by its name or its tags."""
    stem, description = Path(parts_of(name)[-1]).stem, tags.get("TIFFTAG_IMAGEDESCRIPTION", "")
    if (named := re.match(_CAPELLA, stem)) or re.search(r'"platform":\s*"capella', description):
        return _capella(name, description or _beside(name, f"{stem}_extended.json"), named[1] if named else "")
    if re.fullmatch(_ICEYE, stem) or tags.get("SATELLITE_NAME", "").startswith("ICEYE"):
        own = " ".join(f"{key}={value}" for key, value in tags.items())
        return _iceye(name, " ".join([own, _beside(name, f"{stem}.xml"), _beside(name, f"{stem}.json")]))
    if named := re.match(_UMBRA, stem):
        stated = _beside(name, f"{named[1]}_METADATA.json") or _beside(name, f"{named[1]}.stac.v2.json")
        return _amplitude(name, "Umbra", _polarisation(stated))
    return None


def _capella(name: str, metadata: str, polarisation: str) -> ProductFile:
    """The counts times the scale factor are the amplitude of the backscatter that ``radiometry`` names."""
    with suppress(ValueError, KeyError, TypeError):
        collect = json.loads(metadata)["collect"]
        image, radar = collect["image"], collect.get("radar", {})
        polarisation = polarisation or radar.get("transmit_polarization", "") + radar.get("receive_polarization", "")
        measure = _RADIOMETRIES.get(image.get("radiometry", "sigma_nought"))
        return _amplitude(name, "Capella", polarisation, float(image["scale_factor"]), measure)
    return _amplitude(name, "Capella", polarisation)


def _iceye(name: str, metadata: str) -> ProductFile:
    """Sigma nought is the calibration factor times the squared counts."""
    factor = re.search(r"calibration_factor\W+(\d[\d.]*(?:e[+-]?\d+)?)", metadata, re.IGNORECASE)
    return _amplitude(name, "ICEYE", _polarisation(metadata), float(factor[1]) ** 0.5 if factor else None, "sigma0")


def _polarisation(metadata: str) -> str:
    found = re.search(r"polari[sz]ations?\W+([HV]{2})\b", metadata, re.IGNORECASE)
    return found[1].upper() if found else ""


def _amplitude(
    name: str, provider: str, polarisation: str, scale: float | None = None, measure: Measure | None = None
) -> ProductFile:
    return ProductFile(
        polarisation,
        name,
        quantity="amplitude",
        measure=measure if scale else None,
        common_name=polarisation.lower(),
        nodata=0,
        scale=scale,
        tags={"SENSOR": f"{provider} SAR"},
    )


def _beside(image: str, name: str) -> str:
    """The text of a file in an image's folder; empty if there is none."""
    if not is_local(image):
        return ""
    folder = Container.of_folder(image, Path(image).parent, name)
    return "".join(folder.read(each).decode(errors="replace") for each in folder.find(re.escape(name)))
