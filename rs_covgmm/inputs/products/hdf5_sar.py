"""Geocoded SAR in HDF5: NISAR's GCOV and GSLC, and OPERA's CSLC.

Their grids follow CF, which GDAL before 3.13 reads only through its netCDF driver.
"""

import re
from contextlib import suppress
from typing import Any

from rs_covgmm.errors import CovgmmError
from rs_covgmm.inputs.products.product import Product, ProductFile
from rs_covgmm.inputs.scene import Exclusion

IDENTIFIER = r"NISAR_[LS]\d_\w\w_(GCOV|GSLC)_\w+_\d{3}|OPERA_L2_CSLC-S1_T[\w-]+_v\d+\.\d+"
_POLARISATIONS = ("HH", "VV", "HV", "VH", "RH", "RV")
# Frequency B is a narrow side band, with coarser pixels.
_GRIDS = [
    *(
        f"science/{radar}/{kind}/grids/frequency{band}"
        for band in "AB"
        for radar in ("LSAR", "SSAR")
        for kind in ("GCOV", "GSLC")
    ),
    "data",
]
_BESIDE_COVARIANCES = ("numberOfLooks", "rtcGammaToSigmaFactor")
_UNFOCUSED_OR_OUTSIDE = Exclusion(classes=(0, 255))  # any other value of NISAR's mask is a subswath's number
_KEPT_TAGS = {
    "ACQUISITION_START_TIME": ("zeroDopplerStartTime", "zero_doppler_start_time"),
    "ORBIT_DIRECTION": ("orbitPassDirection", "orbit_pass_direction"),
    "RELATIVE_ORBIT": ("trackNumber", "track_number"),
    "MISSION_ID": ("missionId", "mission_id"),
    "PRODUCT_TYPE": ("productType", "product_type"),
}


def read(name: str) -> Product | None:
    """Read a NISAR or OPERA product in HDF5; None for any other HDF5 file."""
    import netCDF4

    try:
        with netCDF4.Dataset(name) as file:
            path = next((each for each in _GRIDS if _entries(name, file, each)), None)
            if path is None and any(_at(file, f"science/{radar}/RSLC") for radar in ("LSAR", "SSAR")):
                raise CovgmmError(f"{name}: is an RSLC, in the radar's own geometry; give its GCOV or its GSLC")
            return Product(tuple(_entries(name, file, path)), tags=_tags(file, path)) if path else None
    except OSError as error:
        if re.search(IDENTIFIER, name):
            raise CovgmmError(f"{name}: is truncated or corrupt ({error.strerror}); download it again") from None
        return None


def _at(file: Any, path: str) -> Any:
    with suppress(IndexError, KeyError):
        return file[path]
    return None


def _entries(name: str, file: Any, path: str) -> list[ProductFile]:
    """A GCOV's HHHH is the power of HH. Its complex terms between two polarisations are left out."""
    present = getattr(_at(file, path), "variables", {})

    def source(variable: str) -> str:
        return f'NETCDF:"{name}":/{path}/{variable}'

    if complex_ones := [each for each in _POLARISATIONS if each in present]:
        return [ProductFile(each, source(each), True, common_name=each.lower()) for each in complex_ones]
    entries = [
        ProductFile(each, source(2 * each), True, quantity="power", measure="gamma0", common_name=each.lower())
        for each in _POLARISATIONS
        if 2 * each in present
    ]
    if entries and "mask" in present:
        entries.append(
            ProductFile("mask", source("mask"), role="classes", is_quality=True, exclusion=_UNFOCUSED_OR_OUTSIDE)
        )
    return entries and entries + [ProductFile(each, source(each)) for each in _BESIDE_COVARIANCES if each in present]


def _tags(file: Any, grid: str) -> dict[str, str]:
    radar = grid.split("/")[1] if "/" in grid else None
    stated = getattr(_at(file, f"science/{radar}/identification" if radar else "identification"), "variables", {})
    tags = {key: _text(stated[each]) for key, names in _KEPT_TAGS.items() for each in names if each in stated}
    return {"SENSOR": f"NISAR_{radar[0]}2 SAR" if radar else "Sentinel-1 SAR", **tags}


def _text(variable: Any) -> str:
    value = variable[...]
    return value.tobytes().decode(errors="replace") if getattr(value, "dtype", None) == "S1" else str(value)
