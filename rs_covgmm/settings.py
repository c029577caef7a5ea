"""The settings of a registration and of applying its result: one type each for the CLI, job files and the API."""

import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from annotated_types import Ge, Gt, Le, Lt

from rs_covgmm.errors import ArgumentError, WrongTypeError
from rs_covgmm.storage.names import place_of
from rs_covgmm.storage.signing import Signer

Model = Literal["auto", "translation", "rigid", "affine", "projective", "nonrigid", "relief"]
Search = Literal["auto", "local", "global"]
Detector = Literal["dog", "hessian-affine"]
SpeckleFilter = Literal["lee", "refined-lee", "frost", "none"]
Kind = Literal["auto", "optical", "sar"]
Radiometry = Literal["auto", "amplitude", "power", "db", "complex"]
Role = Literal["reference", "target"]
Format = Literal["vrt", "gtiff", "cog", "picture"]
Resampling = Literal["nearest", "bilinear", "cubic", "lanczos", "average"]
OutputGrid = Literal["reference", "own"]
Extent = Literal["reference", "target"]
PathLike = str | os.PathLike[str]
Site = PathLike | tuple[float, ...] | list[float]
"""A vector file or a raster; or west, south, east and north."""
Files = PathLike | tuple[PathLike, ...] | list[PathLike] | None
Codes = str | int | list[int] | tuple[int, ...] | None
"""A mask's classes or bits."""
SignerName = Literal["planetary-computer"]

COPERNICUS = "copernicus:"
"""As a DEM: the public GLO-30. The address of a mirror may follow."""

_LAST_BIT = 31
_LONGEST_STEP = 256
MOST_REACH = 128
_DISTANCE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(px|m|km)\s*", re.IGNORECASE)
_SCHEDULER = re.compile(r"(?:(?:tcp|tls|ucxx?|wss?)://)?(?:[\w.-]+|\[[\da-fA-F:.]+\]):(?P<port>\d{1,5})/?|inproc://\S+")


def parse_distance(text: str, name: str = "max_shift") -> tuple[float, Literal["px", "m"]]:
    """Read ``"50px"``, ``"500m"`` or ``"2km"``."""
    found = _DISTANCE.fullmatch(str(text))
    if not found or not float(found[1]):
        raise ArgumentError(f"{name} is {text!r}; give a positive distance with its unit, such as 500m or 50px")
    unit = found[2].lower()
    return float(found[1]) * (1000 if unit == "km" else 1), "px" if unit == "px" else "m"


def parse_codes(given: Codes) -> tuple[int, ...]:
    """Read ``"3,8,9"``, a number, or a list of them."""
    parts = re.split(r"[,\s]+", given.strip()) if isinstance(given, str) else as_tuple(given)
    if not all(str(part).isdecimal() for part in parts):
        raise ArgumentError(f"{given!r} is no list of a mask's classes or bits; give whole numbers, such as 3,8,9")
    return tuple(int(str(part)) for part in parts)


def parse_site(given: Site | None, name: str) -> str | tuple[float, ...] | None:
    """A file's name, or four bounds, which may come as text. ``name`` is the setting's, for errors."""
    if given is None:
        return None
    if isinstance(given, os.PathLike):
        return os.fspath(given)
    try:
        bounds = tuple(map(float, re.split(r"[,\s]+", given.strip(" []()")) if isinstance(given, str) else given))
    except (TypeError, ValueError):
        if isinstance(given, str) and given:
            return given
        bounds = ()
    if not (len(bounds) == 4 and all(map(math.isfinite, bounds)) and bounds[0] != bounds[2] and bounds[1] < bounds[3]):
        raise ArgumentError(f"{name} is {given!r}; give a vector file, or west, south, east and north")
    return bounds


def as_path(given: PathLike, name: str) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise WrongTypeError(f"{name} is of type {type(given).__name__}; give a path")
    return place_of(given)


def check_scheduler(address: str | None) -> None:
    """Refuse what is no address, before Dask takes it for a host's name and goes looking."""
    found = _SCHEDULER.fullmatch(str(address))
    if address and not (found and 0 < int(found["port"] or 1) < 2**16):
        raise ArgumentError(f"scheduler is {address!r}; give an address with its port, such as tcp://127.0.0.1:8786")


def check_fields(settings: Any) -> None:
    """Refuse a dataclass's values that do not fit their fields' types. NumPy's scalars become Python's."""
    for field in fields(settings):
        if (value := getattr(settings, field.name)) is not field.default:
            object.__setattr__(
                settings, field.name, value := value.item() if getattr(value, "shape", 0) == () else value
            )
            check_type(field.name, value, field.type)


def check_type(name: str, value: object, kind: Any) -> None:
    from pydantic import ValidationError  # not at the top, where --help would wait for it

    try:
        _adapter(kind).validate_python(value, strict=True)
    except ValidationError as error:
        first = error.errors()[0]
        refusal = WrongTypeError if first["type"].endswith("_type") else ArgumentError
        raise refusal(f"{name} is {value!r:.80}; {first['msg'].replace('Input should', 'it should')}") from None


@cache
def _adapter(kind: Any) -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(kind)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to register a pair. Each field is also a flag of ``rs-covgmm register`` and a key of a job file.

    Attributes
    ----------
    model
        The kind of correction. ``auto`` takes the simplest that the matches fix, and ``rigid`` is a similarity.
    search
        ``local`` stays near the target's stated place, and ``global`` tries any. ``auto`` tries near, then wider.
    max_shift
        The furthest that the target may be off, with its unit, such as ``"500m"`` or ``"50px"``.
    detector
        Of frames: the difference of Gaussians, or Hessian-affine.
    tile_size
        The longest side of a tile, in pixels.
    speckle_filter
        For SAR images.
    looks
        The equivalent number of looks of SAR images. By default it is estimated.
    height
        Of the ground above the ellipsoid in metres, for RPCs.
    dem
        Heights, for relief displacement: files, a folder, a STAC catalogue, or ``"copernicus"``.
    reference_band, target_band
        The one band to match, by its number from 1 or its name. By default up to four are chosen.
    reference_kind, target_kind
        Whether the image is optical or SAR.
    reference_radiometry, target_radiometry
        What a SAR image's values are.
    reference_nodata, target_nodata
        A fill value that the image does not declare.
    reference_mask, target_mask
        What to leave out: polygons, a raster's non-zero pixels, or the cloud of a quality layer.
    per_layer
        Give each band or date of the target its own correction.
    reference_mask_classes, target_mask_classes
        The values of the mask to leave out.
    reference_mask_bits, target_mask_bits
        The bits of the mask to leave out, from 0.
    learnt_field
        Use learnt features where optical and SAR have little in common.
    every_tile
        Read all of a large remote scene at full resolution, and not a sample of its tiles.
    stable
        A vector file or a raster of the ground that has not moved. Only that is matched.
    site
        A vector file, or west, south, east and north. Only the ground round it is read.
    sign
        Signs each address as it is read: ``"planetary-computer"``, or a function.
    workers
        How many tasks run at once. By default, one for each core.
    scheduler
        The address of a Dask cluster to run them on.
    """

    model: Model = "auto"
    search: Search = "auto"
    max_shift: str | None = None
    detector: Detector = "dog"
    tile_size: Annotated[int, Ge(128), Le(4096)] = 512
    speckle_filter: SpeckleFilter = "lee"
    looks: Annotated[float, Gt(0), Lt(math.inf)] | None = None
    height: Annotated[float, Gt(-math.inf), Lt(math.inf)] | None = None
    dem: Files = None
    reference_band: int | str | None = None
    target_band: int | str | None = None
    reference_kind: Kind = "auto"
    target_kind: Kind = "auto"
    reference_radiometry: Radiometry = "auto"
    target_radiometry: Radiometry = "auto"
    reference_nodata: float | None = None
    target_nodata: float | None = None
    reference_mask: Files = ()
    target_mask: Files = ()
    per_layer: bool = False
    reference_mask_classes: Codes = None
    reference_mask_bits: Codes = None
    target_mask_classes: Codes = None
    target_mask_bits: Codes = None
    learnt_field: bool = True
    every_tile: bool = False
    stable: PathLike | None = None
    site: Site | None = None
    sign: SignerName | Callable[[str], str] | None = None
    workers: Annotated[int, Ge(1)] | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "site", parse_site(self.site, "site"))
        check_fields(self)
        if self.site and self.search == "global":
            raise ArgumentError("site needs a target that is roughly in place; leave it out of a global search")
        if callable(self.sign):
            object.__setattr__(self, "sign", Signer.of(self.sign))  # which can be sent to a worker, as a lambda cannot
        for role in get_args(Role):
            if str(band := getattr(self, f"{role}_band")).isdecimal():
                object.__setattr__(self, f"{role}_band", int(band))
            classes, bits = (parse_codes(getattr(self, f"{role}_mask_{kind}")) for kind in ("classes", "bits"))
            if max(bits, default=0) > _LAST_BIT:
                raise ArgumentError(f"{role}_mask_bits holds {max(bits)}; bits are numbered from 0 to {_LAST_BIT}")
            if (classes or bits) and not masks_of(self, role):
                raise ArgumentError(f"classes and bits say what a mask means; give {role}_mask too")
            if getattr(self, f"{role}_kind") == "optical" and getattr(self, f"{role}_radiometry") != "auto":
                raise ArgumentError(f"{role}_radiometry is for SAR, and {role}_kind is optical; give one of them")
        if self.max_shift is not None:
            parse_distance(self.max_shift)
            if self.search == "global":
                raise ArgumentError("max_shift limits a local search; leave it out of a global one")
        if self.height is not None and self.dem is not None:
            raise ArgumentError("height and dem both say how high the ground is; give one of them")
        if self.model == "relief" and not dems_of(self):
            raise ArgumentError("the model relief needs heights; give a DEM")
        if self.per_layer:
            check_joint(self, "per_layer")
            if self.target_band is not None:
                raise ArgumentError("per_layer matches every band; leave target_band out")
        check_scheduler(self.scheduler)


def allows_joint(settings: Settings, with_dem: bool = False) -> bool:
    """A joint adjustment solves for linear corrections of images that are roughly in place."""
    is_linear = settings.model in ("auto", "translation", "rigid", "affine")
    return is_linear and (with_dem or not settings.dem) and settings.search != "global"


def check_joint(settings: Settings, key: str) -> None:
    if not allows_joint(settings):
        raise ArgumentError(f"{key} goes up to an affine model, with no DEM and no global search; leave those out")


def masks_of(settings: Settings, role: Role) -> tuple[PathLike, ...]:
    """One image's masks, whether one or several were given."""
    return as_tuple(getattr(settings, f"{role}_mask"))


def dems_of(settings: Settings) -> tuple[PathLike, ...]:
    """The DEM's files, folders and catalogues, whether one or several were given."""
    names = as_tuple(settings.dem or None)
    return tuple(
        COPERNICUS if str(name).lower() == "copernicus" and not os.path.exists(name) else name for name in names
    )


def as_tuple(given: Any) -> tuple[Any, ...]:
    """None, one or several, as several."""
    return tuple(given) if isinstance(given, tuple | list) else () if given is None else (given,)


def one_or_all(names: list[str]) -> str | tuple[str, ...] | None:
    return names[0] if len(names) == 1 else tuple(names) or None


def ancillary_of(settings: Settings, *roles: Role) -> list[str]:
    """The other files that are read to match these images: masks, the DEM, and those that say where to match."""
    masks = [mask for role in roles for mask in masks_of(settings, role)]
    places = [each for each in (settings.stable, settings.site) if isinstance(each, str | os.PathLike)]
    dems = [name for name in dems_of(settings) if not str(name).startswith(COPERNICUS)]
    mirrors = (str(name).removeprefix(COPERNICUS) for name in dems_of(settings) if name not in dems)
    dems += filter(os.path.isdir, mirrors)  # on a server, the published tiles do not change
    return [os.fspath(name) for name in (*masks, *dems, *(places if "reference" in roles else ()))]


@dataclass(frozen=True, kw_only=True)
class DisplacementSettings:
    """How to measure what a correction leaves. Both are in pixels of the matching grid; None suits them to the pair."""

    step: Annotated[int, Ge(1), Le(_LONGEST_STEP)] | None = None
    reach: Annotated[int, Ge(1), Le(MOST_REACH)] | None = None

    def __post_init__(self) -> None:
        check_fields(self)


@dataclass(frozen=True, kw_only=True)
class CubeSettings:
    """A job file's ``[cube]`` table."""

    resample: Resampling = "bilinear"
    crop: Site | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "crop", parse_site(self.crop, "crop"))
        check_fields(self)


@dataclass(frozen=True, kw_only=True)
class ApplySettings:
    """What to make of a raster and a result: the flags of ``rs-covgmm apply`` and a job file's ``[apply]`` table."""

    format: Format | None = None
    resample: Resampling | None = None
    grid: OutputGrid | None = None
    extent: Extent | None = None
    tiles: bool = False
    in_place: bool = False
    crop: Site | None = None
    force: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "crop", parse_site(self.crop, "crop"))
        check_fields(self)
        if self.crop and not self.resample:
            raise ArgumentError("crop says which part to resample; give resample too")
        if self.in_place and (self.format or self.resample or self.tiles):
            raise ArgumentError("in_place changes georeferencing only; leave out format, resample and tiles")
        if self.resample and self.format == "vrt":
            raise ArgumentError("resample writes new pixels; choose the format gtiff or cog")
        if self.resample and self.tiles:
            raise ArgumentError("tiles keep their pixels and resample replaces them; give one of the two")
        if self.grid and not self.resample:
            raise ArgumentError("grid says where to resample to; give resample too")
        if self.format == "picture" and not self.resample:
            raise ArgumentError("a picture can hold a correction only in its pixels; give resample too")
        if self.extent and (self.crop or not self.resample):
            raise ArgumentError("extent says what a resampled output covers; give resample, and no crop")
        if self.extent == "reference" and self.grid == "own":
            raise ArgumentError("the grid own covers the target; leave extent out")

    @property
    def written_as(self) -> Format:
        return self.format or ("gtiff" if self.resample else "vrt")
