"""The job file. Its keys are those of ``Keys`` and of ``Settings``; its ``[apply]`` table is an ``ApplySettings``."""

import difflib
import os
import re
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, cast, get_args, get_origin

from annotated_types import Gt, Lt

from rs_covgmm.batch.task import SceneTask
from rs_covgmm.errors import ArgumentError, CovgmmError
from rs_covgmm.formats.stored import check_version
from rs_covgmm.inputs.listings import Listings
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.patterns import absolute_pattern, matches
from rs_covgmm.settings import (
    COPERNICUS,
    ApplySettings,
    CubeSettings,
    DisplacementSettings,
    Settings,
    SignerName,
    Site,
    as_tuple,
    check_fields,
    check_joint,
    masks_of,
    one_or_all,
    parse_distance,
)
from rs_covgmm.storage.names import container_of, full_name, in_bucket, is_local, place_of
from rs_covgmm.storage.text import UNICODE, read_text

FORMAT_VERSION = 1
STEM = re.compile(r"\{stem(?::([^=}]+)=([^}]*))?\}")
"""``{stem}`` is a target's name without its suffix, and ``{stem:vv=vh}`` the same with a part replaced."""

TOLERANCE = "3px"

T = TypeVar("T")
_OF_THE_RUN = ("workers", "scheduler", "sign")
_BACKSLASHES = "write paths with forward slashes, or between single quotes"
_PATH_KEYS = (
    "reference",
    "targets",
    "pairs",
    "out",
    "exclude",
    "companions",
    "dem",
    "reference_mask",
    "target_mask",
    "stable",
    "site",
)
Comparison = Literal["eq", "neq", "lt", "lte", "gt", "gte", "startsWith", "endsWith", "contains", "in"]


@dataclass(frozen=True, kw_only=True)
class StacSearch:
    """What ``targets`` or ``reference`` holds when it is a table."""

    api: str
    collections: list[str] | None = None
    bbox: list[float] | None = None
    datetime: str | None = None
    max_cloud: float | None = None
    query: dict[str, dict[Comparison, Any]] | None = None
    filter: str | dict[str, Any] | None = None
    """In CQL2, as text or as its JSON."""
    sign: SignerName | None = None
    """The job's own key of that name, which may stand here too."""

    @cached_property
    def condition(self) -> Any:
        """The filter, parsed."""
        import cql2

        try:
            condition = cql2.Expr(self.filter or "")
            condition.validate()
        except Exception:  # cql2 has no narrower error for all that it cannot parse
            raise ArgumentError(f"filter is {self.filter!r}; give CQL2, such as \"platform = 'sentinel-1a'\"") from None
        return condition

    def __post_init__(self) -> None:
        check_fields(self)
        if not re.match(r"https?://[^/\s]+", self.api):
            raise ArgumentError(f"api is {self.api!r}; give the address of a STAC API, starting with https://")
        if self.bbox is not None and len(self.bbox) != 4:
            raise ArgumentError(f"bbox is {self.bbox}; give [west, south, east, north] in degrees")
        if self.filter is not None:
            _ = self.condition


@dataclass(frozen=True, kw_only=True)
class Keys:
    """The keys that only a job has, as written."""

    reference: str | list[str] | dict[str, Any] | None = None
    targets: str | list[str] | dict[str, Any] | None = None
    pairs: str | None = None
    out: str
    format_version: Literal[1] = 1
    exclude: str | list[str] | None = None
    companions: str | list[str] | None = None
    stac_asset: str | None = None
    stac_companions: list[str] | None = None
    reference_asset: str | None = None
    time_limit: Annotated[float, Gt(0), Lt(1e6)] = 3600
    report: bool = True
    joint: bool = False
    displacement: bool | dict[str, Any] = False
    cube: bool | dict[str, Any] = False
    mosaic: bool = False
    tolerance: str | Annotated[float, Gt(0)] = TOLERANCE
    scenes: dict[str, dict[str, Any]] | None = None

    def __post_init__(self) -> None:
        check_fields(self)
        if empty := [key for key in ("reference", "targets", "pairs", "out") if getattr(self, key) in ("", [])]:
            raise ArgumentError(f"{empty[0]} is empty; give a path")
        if self.pairs and (self.reference or self.targets or self.joint):
            raise ArgumentError("pairs names each target and its reference; leave out targets, reference and joint")
        if not isinstance(self.tolerance, str):
            object.__setattr__(self, "tolerance", f"{self.tolerance:f}px")
        parse_distance(str(self.tolerance), "tolerance")


@dataclass(frozen=True, kw_only=True)
class Job:
    """A job, with its paths made absolute. Patterns are for ``glob``."""

    path: Path
    reference: tuple[str | StacSearch, ...]
    targets: tuple[str | StacSearch, ...]
    pairs: Path | None
    exclude: tuple[str, ...]
    companions: tuple[str, ...]
    out: Path
    stac_asset: str | None
    stac_companions: list[str] | None
    reference_asset: str | None
    time_limit: float
    report: bool
    joint: bool
    settings: Settings
    apply: ApplySettings | None
    displacement: DisplacementSettings | None
    cube: ApplySettings | None
    mosaic: bool
    tolerance: str
    own_settings: dict[str, dict[str, Any]]
    """What differs for single scenes, by the names that the job calls them."""
    workers: int | None
    scheduler: str | None
    listings: Listings = field(default_factory=Listings)

    @property
    def home(self) -> Path:
        return Path(full_name(self.path)).parent

    def matches(self, pattern: str, products: bool = True) -> list[str]:
        """What a pattern stands for, apart from this job's outputs."""
        return self.listings.matches(pattern, self.out) if in_bucket(pattern) else matches(pattern, self.out, products)

    def scene(self, key: str, target: str, folder: Path) -> SceneTask:
        return SceneTask(
            key=key,
            target=target,
            folder=folder,
            out=self.out,
            settings=self.settings,
            apply=self.apply,
            displacement=self.displacement,
            report=self.report,
            joint=self.joint,
            mosaic=self.mosaic,
        )


def with_stem(pattern: str, target: str, quote: Callable[[str], str] = str) -> str:
    own = stem(container_of(target))
    return STEM.sub(lambda part: quote(own.replace(part[1] or "", part[2] or "")), pattern)


def read_job(path: Path, **overrides: Any) -> Job:
    """``overrides`` are settings that replace the file's, unless they are None."""
    table, given = _parse(path), {key: value for key, value in overrides.items() if value is not None}
    check_version(path, table.get("format_version"), FORMAT_VERSION)
    Settings(**given)  # so that a bad one is not blamed on the file
    try:
        return _job_of(path, table | given)
    except ArgumentError as error:
        raise CovgmmError(f"{path}: {error}") from None


def _job_of(path: Path, table: dict[str, Any]) -> Job:
    _check_keys(path, table, [*_names(Keys), *_names(Settings), "apply"])
    wanted = table.get("apply", {})
    if not isinstance(wanted, dict):
        raise CovgmmError(f"{path}: apply is not a table; write [apply] on a line of its own, and its keys below")
    _check_keys(path, wanted, _names(ApplySettings), "[apply]")
    for key in ("out",) if "pairs" in table else ("reference", "targets", "out"):
        if key not in table and not (key == "reference" and table.get("joint") is True):
            raise CovgmmError(f"{path}: has no {key}; a job needs out, and pairs, or targets and a reference")
    table |= {key: _portable(path, key, table[key]) for key in _PATH_KEYS if key in table}
    keys, settings = _build(Keys, table), _build(Settings, table)
    if keys.joint:
        check_joint(settings, "joint")
    if keys.joint and settings.per_layer:
        raise ArgumentError("joint aligns scenes, and per_layer the bands of each; give one of them")
    home = Path(full_name(path)).parent

    def absolute(name: Any) -> str:
        return name if STEM.search(name) else full_name(os.path.expanduser(name), home)

    def patterns(given: str | list[str] | None) -> tuple[str, ...]:
        return tuple(absolute_pattern(home, name) for name in as_tuple(given))

    def sources(key: str, given: str | list[str] | dict[str, Any] | None) -> tuple[str | StacSearch, ...]:
        if not isinstance(given, dict):
            return patterns(given)
        _check_keys(path, given, _names(StacSearch), f"[{key}]")
        if "api" not in given:
            raise CovgmmError(f"{path}: {key} is a table with no api; give the address of the STAC API to search")
        return (_build(StacSearch, given),)

    def site(given: Site | None) -> Site | None:
        return absolute(given) if isinstance(given, str) else given

    def dem(name: str) -> str:
        return COPERNICUS if name.lower() == "copernicus" and not (home / name).exists() else absolute(name)

    def with_full_names(given: Settings) -> Settings:
        return replace(
            given,
            stable=given.stable and absolute(given.stable),
            site=site(given.site),
            dem=one_or_all([*map(dem, as_tuple(given.dem or None))]),
            reference_mask=tuple(map(absolute, masks_of(given, "reference"))),
            target_mask=tuple(map(absolute, masks_of(given, "target"))),
        )

    def changes(name: str, given: dict[str, Any]) -> dict[str, Any]:
        where = f'[scenes."{name}"]'
        for key in (key for key in given if key in (*_names(Keys), *_OF_THE_RUN)):
            raise CovgmmError(f"{path}: {key} is for the whole job; move it above {where}")
        _check_keys(path, given, _names(Settings), where)
        given = {key: _portable(path, key, value) for key, value in given.items()}
        own = with_full_names(_build(Settings, table | given))
        if keys.joint:
            check_joint(own, "joint")
        return {key: getattr(own, key) for key in given}

    reference, targets = sources("reference", keys.reference), sources("targets", keys.targets)
    signers = (each.sign for each in (*targets, *reference) if isinstance(each, StacSearch) and each.sign)
    apply = _build(ApplySettings, {key: _portable(path, key, value) for key, value in wanted.items()})
    apply = replace(apply, crop=site(apply.crop))
    if keys.mosaic and apply.resample and not (apply.extent or apply.crop):
        apply = replace(apply, extent="target")
    if not (is_local(absolute(keys.out)) or in_bucket(keys.out)):
        raise CovgmmError(f"{path}: out is neither a folder nor in a bucket; give a path, or s3://, gs:// or az://")
    matched_site = site(settings.site) or (None if settings.search == "global" else apply.crop)
    cube = _optional_table(path, CubeSettings, "cube", keys.cube)
    return Job(
        path=path,
        reference=reference,
        targets=targets,
        pairs=place_of(absolute(keys.pairs)) if keys.pairs else None,
        exclude=patterns(keys.exclude),
        companions=as_tuple(keys.companions),
        out=place_of(absolute(keys.out)),
        stac_asset=keys.stac_asset,
        stac_companions=keys.stac_companions,
        reference_asset=keys.reference_asset,
        time_limit=keys.time_limit,
        report=keys.report,
        joint=keys.joint,
        settings=replace(
            with_full_names(settings),
            workers=None,
            scheduler=None,
            sign=settings.sign or next(signers, None),
            site=matched_site,
        ),
        apply=apply if "apply" in table else None,
        displacement=_optional_table(path, DisplacementSettings, "displacement", keys.displacement),
        cube=ApplySettings(resample=cube.resample, crop=site(cube.crop) or matched_site) if cube else None,
        mosaic=keys.mosaic,
        tolerance=str(keys.tolerance),
        own_settings={name: changes(name, given) for name, given in (keys.scenes or {}).items()},
        workers=settings.workers,
        scheduler=settings.scheduler,
    )


def _optional_table(path: Path, kind: type[T], key: str, given: bool | dict[str, Any]) -> T | None:
    """``true`` stands for a table with no keys."""
    if not isinstance(given, dict):
        return kind() if given else None
    _check_keys(path, given, _names(kind), f"[{key}]")
    return _build(kind, {name: _portable(path, name, value) for name, value in given.items()})


def _names(kind: Any) -> list[str]:
    return [each.name for each in fields(kind)]


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, UNICODE)  # a wrong guess at a code page would misspell a folder
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1 if number else -1]
        remedy = "mend that line"
        if "\\" in line:
            remedy = f"a backslash between double quotes starts an escape, so {_BACKSLASHES}"
        elif re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
            remedy = "replace its curly quotes with straight ones"
        elif re.search("[\u00a0\u200b\u202f\u3000\ufeff]", line):
            remedy = "replace its invisible or non-breaking spaces with plain ones"
        raise CovgmmError(f"{path}: is not valid TOML: {error}; {remedy}") from None


def _portable(path: Path, key: str, value: Any) -> Any:
    """Accept Windows' separators, and catch those that TOML has already turned into control characters."""
    if isinstance(value, list):
        return [_portable(path, key, each) for each in value]
    if not isinstance(value, str):
        return value
    if re.search(r"[\x00-\x1f]", value):
        raise CovgmmError(f"{path}: a backslash in {key} was read as an escape, giving {value!r}; {_BACKSLASHES}")
    if os.name != "nt" and re.match(r"[A-Za-z]:[\\/]|\\\\", value):
        raise CovgmmError(f"{path}: {key} is the Windows path {value}; give a path on this machine")
    return value.replace("\\", "/")


def _check_keys(path: Path, table: dict[str, Any], known: list[str], where: str = "") -> None:
    for key in table:
        if key in known:
            continue
        close = difflib.get_close_matches(key.lower().replace("-", "_"), known, 1)
        remedy = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}"
        if where and key in (*_names(Keys), *_names(Settings)):
            remedy = f"move it above {where}"
        elif key in _names(ApplySettings):
            remedy = "put it under [apply]"
        elif isinstance(table[key], dict) and not close:
            remedy = "write settings at the top level, with no heading"
        raise CovgmmError(f"{path}: unknown key {key!r}{where and ' in ' + where}; {remedy}")


def _build(kind: type[T], table: dict[str, Any]) -> T:
    """From those keys of a table that are its fields."""
    types = {each.name: each.type for each in fields(cast(Any, kind))}
    return kind(**{key: _as_chosen(value, types[key]) for key, value in table.items() if key in types})


def _as_chosen(value: Any, kind: Any) -> Any:
    """One of a few choices may be written in capitals."""
    choices = [choice for each in (kind, *get_args(kind)) if get_origin(each) is Literal for choice in get_args(each)]
    return value.strip().lower() if isinstance(value, str) and value.strip().lower() in choices else value
