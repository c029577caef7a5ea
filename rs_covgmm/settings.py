"""The settings of a registration and of applying its result: one type each for the CLI, job files and the API."""

import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Real
from pathlib import Path
from typing import Any, Literal, get_args

from rs_covgmm.errors import ArgumentError, WrongTypeError, check_choice
from rs_covgmm.storage.signing import Signer

Model = Literal["auto", "translation", "rigid", "affine", "projective", "nonrigid", "relief"]
Search = Literal["auto", "local", "global"]
Detector = Literal["dog", "hessian-affine"]
SpeckleFilter = Literal["lee", "refined-lee", "frost", "none"]
Kind = Literal["auto", "optical", "sar"]
Radiometry = Literal["auto", "amplitude", "power", "db", "complex"]
Role = Literal["reference", "target"]
Format = Literal["vrt", "gtiff", "cog"]
Resampling = Literal["nearest", "bilinear", "cubic", "lanczos", "average"]
OutputGrid = Literal["reference", "own"]
PathLike = str | os.PathLike[str]
Site = PathLike | tuple[float, ...] | list[float]
"""A vector file or a raster; or west, south, east and north."""
SignerName = Literal["planetary-computer"]

_LAST_BIT = 31
_LONGEST_STEP = 256
MOST_REACH = 128
TILE_SIZES = range(128, 4097)
_DISTANCE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(px|m|km)\s*", re.IGNORECASE)
_SCHEDULER = re.compile(r"(?:(?:tcp|tls|ucxx?|wss?)://)?(?:[\w.-]+|\[[\da-fA-F:.]+\]):(?P<port>\d{1,5})/?|inproc://\S+")


def parse_distance(text: str) -> tuple[float, Literal["px", "m"]]:
    """Read ``"50px"``, ``"500m"`` or ``"2km"``."""
    found = _DISTANCE.fullmatch(str(text))
    if not found or not float(found[1]):
        raise ArgumentError(f"max_shift is {text!r}; give a positive distance with its unit, such as 500m or 50px")
    unit = found[2].lower()
    return float(found[1]) * (1000 if unit == "km" else 1), "px" if unit == "px" else "m"


def parse_codes(given: str | int | list[int] | tuple[int, ...] | None) -> tuple[int, ...]:
    """Read ``"3,8,9"``, a number, or a list of them."""
    parts = (
        re.split(r"[,\s]+", given.strip())
        if isinstance(given, str)
        else given
        if isinstance(given, list | tuple)
        else [given]
    )
    if given is not None and not all(str(part).isdecimal() for part in parts):
        raise ArgumentError(f"{given!r} is no list of a mask's classes or bits; give whole numbers, such as 3,8,9")
    return () if given is None else tuple(int(str(part)) for part in parts)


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
    return Path(given)


def check_scheduler(address: str | None) -> None:
    """Refuse what is no address, before Dask takes it for a host's name and goes looking."""
    found = _SCHEDULER.fullmatch(str(address))
    if address and not (found and 0 < int(found["port"] or 1) < 2**16):
        raise ArgumentError(f"scheduler is {address!r}; give an address with its port, such as tcp://127.0.0.1:8786")


def _plain(name: str, value: Any) -> Any:
    """One spelling for a setting however it came: no NumPy scalars, and a band's number as a number."""
    if name.endswith("_band") and str(value).isdecimal():
        return int(value)
    return value.item() if getattr(value, "shape", None) == () else value


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to register a pair. Each field is also a flag of ``rs-covgmm register`` and a key of a job file."""

    model: Model = "auto"
    search: Search = "auto"
    max_shift: str | None = None
    detector: Detector = "dog"
    tile_size: int = 512
    speckle_filter: SpeckleFilter = "lee"
    looks: float | None = None
    height: float | None = None
    dem: PathLike | tuple[PathLike, ...] | list[PathLike] | None = None
    reference_band: int | str | None = None
    target_band: int | str | None = None
    reference_kind: Kind = "auto"
    target_kind: Kind = "auto"
    reference_radiometry: Radiometry = "auto"
    target_radiometry: Radiometry = "auto"
    reference_nodata: float | None = None
    target_nodata: float | None = None
    reference_mask: PathLike | tuple[PathLike, ...] | list[PathLike] = ()
    target_mask: PathLike | tuple[PathLike, ...] | list[PathLike] = ()
    per_layer: bool = False
    reference_mask_classes: str | int | list[int] | tuple[int, ...] | None = None
    reference_mask_bits: str | int | list[int] | tuple[int, ...] | None = None
    target_mask_classes: str | int | list[int] | tuple[int, ...] | None = None
    target_mask_bits: str | int | list[int] | tuple[int, ...] | None = None
    learnt_field: bool = True
    stable: PathLike | None = None
    site: Site | None = None
    sign: SignerName | Callable[[str], str] | None = None
    workers: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, _plain(field.name, getattr(self, field.name)))
            if field.type in (Model, Search, Detector, SpeckleFilter, Kind, Radiometry):
                check_choice(field.name, getattr(self, field.name), get_args(field.type))
        self._check_types()
        object.__setattr__(self, "site", parse_site(self.site, "site"))
        if self.site and self.search == "global":
            raise ArgumentError("site needs a target that is roughly in place; leave it out of a global search")
        if callable(self.sign):
            object.__setattr__(self, "sign", Signer.of(self.sign))  # which can be sent to a worker, as a lambda cannot
        elif self.sign is not None:
            check_choice("sign", self.sign, get_args(SignerName))
        for role in get_args(Role):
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
        if self.tile_size not in TILE_SIZES:
            raise ArgumentError(f"tile_size is {self.tile_size!r}; choose {TILE_SIZES[0]} to {TILE_SIZES[-1]} pixels")
        if self.looks is not None and not 0 < self.looks < math.inf:
            raise ArgumentError(f"looks is {self.looks}; give a positive number")
        if self.height is not None and not math.isfinite(self.height):
            raise ArgumentError(f"height is {self.height}; give metres above the ellipsoid")
        if self.height is not None and self.dem is not None:
            raise ArgumentError("height and dem both say how high the ground is; give one of them")
        if self.model == "relief" and not dems_of(self):
            raise ArgumentError("the model relief needs heights; give a DEM")
        if self.per_layer:
            check_joint(self, "per_layer")
            if self.target_band is not None:
                raise ArgumentError("per_layer matches every band; leave target_band out")
        if self.workers is not None and self.workers < 1:
            raise ArgumentError(f"workers is {self.workers}; give at least 1")
        check_scheduler(self.scheduler)

    def _check_types(self) -> None:
        for name in ("looks", "height", "reference_nodata", "target_nodata", "workers"):
            value = getattr(self, name)
            if not isinstance(value, Real | None):
                raise WrongTypeError(f"{name} is of type {type(value).__name__}; give a number")
        for name in ("per_layer", "learnt_field"):
            if getattr(self, name) not in (True, False):
                raise WrongTypeError(f"{name} is {getattr(self, name)!r}; give True or False")
        if not isinstance(self.stable, str | os.PathLike | None):
            raise WrongTypeError(f"stable is of type {type(self.stable).__name__}; give a path")
        for value in (*masks_of(self, "reference"), *masks_of(self, "target"), *dems_of(self)):
            if not isinstance(value, str | os.PathLike):
                raise WrongTypeError(f"a mask or the DEM is of type {type(value).__name__}; give a path")


def allows_joint(settings: Settings) -> bool:
    """A joint adjustment solves for linear corrections of images that are roughly in place."""
    is_linear = settings.model in ("auto", "translation", "rigid", "affine")
    return is_linear and not settings.dem and settings.search != "global"


def check_joint(settings: Settings, key: str) -> None:
    if not allows_joint(settings):
        raise ArgumentError(f"{key} goes up to an affine model, with no DEM and no global search; leave those out")


def masks_of(settings: Settings, role: Role) -> tuple[PathLike, ...]:
    """One image's masks, whether one or several were given."""
    given = getattr(settings, f"{role}_mask")
    return tuple(given) if isinstance(given, tuple | list) else () if given is None else (given,)


def dems_of(settings: Settings) -> tuple[PathLike, ...]:
    """The DEM's files and folders, whether one or several were given."""
    return (
        tuple(settings.dem)
        if isinstance(settings.dem, tuple | list)
        else ()
        if settings.dem is None or str(settings.dem) == ""
        else (settings.dem,)
    )


def one_or_all(names: list[str]) -> str | tuple[str, ...] | None:
    return names[0] if len(names) == 1 else tuple(names) or None


def aids_of(settings: Settings, *roles: Role) -> list[str]:
    """The other files that are read to match these images: masks, the DEM, and those that say where to match."""
    masks = [mask for role in roles for mask in masks_of(settings, role)]
    places = [each for each in (settings.stable, settings.site) if isinstance(each, str | os.PathLike)]
    return [os.fspath(name) for name in (*masks, *dems_of(settings), *(places if "reference" in roles else ()))]


@dataclass(frozen=True, kw_only=True)
class DisplacementSettings:
    """How to measure what a correction leaves. Both are in pixels of the matching grid; None suits them to the pair."""

    step: int | None = None
    reach: int | None = None

    def __post_init__(self) -> None:
        for name, most in (("step", _LONGEST_STEP), ("reach", MOST_REACH)):
            value = _plain(name, getattr(self, name))
            if value is not None and not (isinstance(value, int) and 1 <= value <= most):
                raise ArgumentError(f"{name} is {value!r}; give a whole number of pixels from 1 to {most}")
            object.__setattr__(self, name, value)


@dataclass(frozen=True, kw_only=True)
class ApplySettings:
    """What to make of a raster and a result: the flags of ``rs-covgmm apply`` and a job file's ``[apply]`` table."""

    format: Format | None = None
    resample: Resampling | None = None
    grid: OutputGrid | None = None
    tiles: bool = False
    in_place: bool = False
    crop: Site | None = None
    force: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "crop", parse_site(self.crop, "crop"))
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

    @property
    def written_as(self) -> Format:
        return self.format or ("gtiff" if self.resample else "vrt")
