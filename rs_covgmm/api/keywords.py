"""The fields of ``Settings`` as keywords of the API's functions."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypedDict

from rs_covgmm.errors import WrongTypeError
from rs_covgmm.inputs.memory import is_array
from rs_covgmm.inputs.spool import Spool
from rs_covgmm.settings import (
    Codes,
    Detector,
    Kind,
    Model,
    Radiometry,
    Search,
    Settings,
    SignerName,
    Site,
    SpeckleFilter,
)

_IMAGES = ("reference_mask", "target_mask", "dem", "stable")


class SettingsKeywords(TypedDict, total=False):
    """The keywords that stand for settings, as ``Settings`` describes them.

    Masks, the DEM and the stable ground may also be images in memory.
    """

    model: Model
    search: Search
    max_shift: str | None
    detector: Detector
    tile_size: int
    speckle_filter: SpeckleFilter
    looks: float | None
    height: float | None
    dem: Any
    reference_band: int | str | None
    target_band: int | str | None
    reference_kind: Kind
    target_kind: Kind
    reference_radiometry: Radiometry
    target_radiometry: Radiometry
    reference_nodata: float | None
    target_nodata: float | None
    reference_mask: Any
    target_mask: Any
    per_layer: bool
    reference_mask_classes: Codes
    reference_mask_bits: Codes
    target_mask_classes: Codes
    target_mask_bits: Codes
    learnt_field: bool
    every_tile: bool
    stable: Any
    site: Site | None
    sign: SignerName | Callable[[str], str] | None
    workers: int | None
    scheduler: str | None


def check_keywords(given: Mapping[str, Any]) -> None:
    """Refuse any that is no setting."""
    for key in given.keys() - SettingsKeywords.__annotations__.keys():
        raise WrongTypeError(f"{key} is no setting; see the fields of Settings")


def settings_of(settings: Settings | None, changes: Mapping[str, Any], spool: Spool) -> Settings:
    """The settings with the ``changes`` made.

    Images among those are copied to the ``spool``, since a setting names a file.
    """
    if not isinstance(settings, Settings | None):
        raise WrongTypeError(f"settings is of type {type(settings).__name__}; give a Settings, or keywords")
    check_keywords(changes)
    images = {
        key: each for key, each in changes.items() if key in _IMAGES and (is_array(each) or hasattr(each, "read"))
    }
    spooled: dict[str, Any] = {key: spool.file_of(image, key) for key, image in images.items()}
    return replace(settings or Settings(), **{**changes, **spooled})
