"""The job file as it is written: its keys, their types, and what is said of a fault in one."""

import difflib
import json
import os
import re
import tomllib
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from annotated_types import Gt, Lt, MinLen
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from rs_covgmm.errors import ArgumentError, CovgmmError
from rs_covgmm.formats.stored import check_version
from rs_covgmm.settings import (
    ApplySettings,
    CubeSettings,
    DisplacementSettings,
    Settings,
    SignerName,
    check_joint,
    parse_distance,
)
from rs_covgmm.storage.text import UNICODE, read_text

FORMAT_VERSION = 1
TOLERANCE = "3px"

Comparison = Literal["eq", "neq", "lt", "lte", "gt", "gte", "startsWith", "endsWith", "contains", "in"]
Patterns = Annotated[str, MinLen(1)] | Annotated[list[str], MinLen(1)]

_OF_THE_RUN = ("workers", "scheduler", "sign")
_BACKSLASHES = "write paths with forward slashes, or between single quotes"
_PATH_KEYS = ("reference", "targets", "pairs", "out", "exclude", "companions", "dem", "stable", "site", "crop")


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
        if not re.match(r"https?://[^/\s]+", self.api):
            raise ArgumentError(f"api is {self.api!r}; give the address of a STAC API, starting with https://")
        if self.bbox is not None and len(self.bbox) != 4:
            raise ArgumentError(f"bbox is {self.bbox}; give [west, south, east, north] in degrees")
        if self.filter is not None:
            _ = self.condition


class JobFile(BaseModel):
    """The keys of ``Settings`` stand at the top level of the file, and are gathered here under ``settings``."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    reference: Patterns | StacSearch | None = None
    targets: Patterns | StacSearch | None = None
    pairs: Annotated[str, MinLen(1)] | None = None
    out: Annotated[str, MinLen(1)]
    format_version: Literal[1] = 1
    exclude: str | list[str] | None = None
    companions: str | list[str] | None = None
    stac_asset: str | None = None
    stac_companions: list[str] | None = None
    reference_asset: str | None = None
    time_limit: Annotated[float, Gt(0), Lt(1e6)] = 3600
    report: bool = True
    joint: bool | None = None
    mosaic: bool = False
    tolerance: Annotated[
        str, BeforeValidator(lambda given: f"{given:f}px" if type(given) in (int, float) else given)
    ] = TOLERANCE
    apply: ApplySettings | None = None
    displacement: DisplacementSettings | None = None
    cube: CubeSettings | None = None
    settings: Settings
    scenes: dict[str, Settings] = {}
    """Each with the job's settings, but for its own."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        parse_distance(self.tolerance, "tolerance")
        if self.pairs and (self.reference or self.targets or self.joint):
            raise ArgumentError("pairs names each target and its reference; leave out targets, reference and joint")
        for key in () if self.pairs else ("reference", "targets"):
            if not (getattr(self, key) or (key == "reference" and self.joint)):
                raise ArgumentError(_lacking(key))
        for settings in (self.settings, *self.scenes.values()) if self.joint else ():
            check_joint(settings, "joint")
            if settings.per_layer:
                raise ArgumentError("joint aligns scenes, and per_layer the bands of each; give one of them")
        return self


def _names(kind: Any) -> list[str]:
    return [each.name for each in fields(kind)]


_OWN_KEYS = [name for name in JobFile.model_fields if name != "settings"]
_TABLES = {"apply": ApplySettings, "cube": CubeSettings, "displacement": DisplacementSettings}
_TABLES |= dict.fromkeys(("reference", "targets"), StacSearch)
_CHOICES = {
    field.name: choices
    for kind in (Settings, *_TABLES.values())
    for field in fields(kind)
    if (
        choices := [
            c for each in (field.type, *get_args(field.type)) if get_origin(each) is Literal for c in get_args(each)
        ]
    )
}


def read_job_file(path: Path) -> JobFile:
    table = _parse(path)
    check_version(path, table.get("format_version"), FORMAT_VERSION)
    try:
        return JobFile.model_validate_json(json.dumps(_nested(_tidied("", table)), default=str))
    except ArgumentError as error:
        raise CovgmmError(f"{path}: {error}") from None
    except ValidationError as error:
        raise CovgmmError(f"{path}: {_explain(error)}") from None


def _nested(table: dict[str, Any]) -> dict[str, Any]:
    """A job file's keys, nested as ``JobFile`` has them. ``true`` stands for a table with no keys."""
    own = {key: value for key, value in table.items() if key in _OWN_KEYS}
    own |= {key: {} if own[key] else None for key in ("cube", "displacement") if isinstance(own.get(key), bool)}
    settings = {key: value for key, value in table.items() if key not in own}
    if isinstance(scenes := own.get("scenes"), dict) and all(isinstance(each, dict) for each in scenes.values()):
        misplaced = [(name, key) for name in scenes for key in scenes[name] if key in (*_OWN_KEYS, *_OF_THE_RUN)]
        for name, key in misplaced:
            raise ArgumentError(f'{key} is for the whole job; move it above [scenes."{name}"]')
        own["scenes"] = {name: settings | given for name, given in scenes.items()}
    return own | {"settings": settings}


def _tidied(key: str, value: Any) -> Any:
    """A choice may be in capitals, and a path may have Windows' separators."""
    if isinstance(value, dict) and key not in ("query", "filter"):
        return {name: _tidied(name, each) for name, each in value.items()}
    if isinstance(value, list):
        return [_tidied(key, each) for each in value]
    if isinstance(value, str) and value.strip().lower() in _CHOICES.get(key, ()):
        return value.strip().lower()
    if not (isinstance(value, str) and (key in _PATH_KEYS or key.endswith("_mask"))):
        return value
    if re.search(r"[\x00-\x1f]", value):
        raise ArgumentError(f"a backslash in {key} was read as an escape, giving {value!r}; {_BACKSLASHES}")
    if os.name != "nt" and re.match(r"[A-Za-z]:[\\/]|\\\\", value):
        raise ArgumentError(f"{key} is the Windows path {value}; give a path on this machine")
    return value.replace("\\", "/")


def _explain(error: ValidationError) -> str:
    """The most telling fault: an unknown key, then one that our own checks have worded, then the most nested."""
    kinds = ("value_error", "unexpected_keyword_argument")
    fault = max(
        error.errors(), key=lambda each: (each["type"] in kinds and 1 + kinds.index(each["type"]), len(each["loc"]))
    )
    place, given = [str(each) for each in fault["loc"]], fault["input"]
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    if fault["type"] == "unexpected_keyword_argument":
        return _unknown(
            place[-1], given, place[0], f'[scenes."{place[1]}"]' if place[0] == "scenes" else f"[{place[0]}]"
        )
    if fault["type"] == "missing":
        return _lacking("out") if len(place) == 1 else f"{place[0]} is a table with no api; give the STAC API to search"
    keys = {*_OWN_KEYS, *(name for kind in (Settings, *_TABLES.values()) for name in _names(kind))}
    key = next(each for each in place[::-1] if each in keys or each == place[0])
    if fault["type"] == "dataclass_type":
        return f"{key} is not a table; write [{key}] on a line of its own, and its keys below"
    if given in ("", []):
        return f"{key} is empty; give a path"
    return f"{key} is {given!r:.80}; {fault['msg'].replace('Input should', 'it should')}"


def _lacking(key: str) -> str:
    return f"has no {key}; a job needs out, and pairs, or targets and a reference"


def _unknown(key: str, value: object, table: str, heading: str) -> str:
    at_the_top = [*_OWN_KEYS, *_names(Settings)]
    known = at_the_top if table == "settings" else _names(_TABLES.get(table, Settings))
    close = difflib.get_close_matches(key.lower().replace("-", "_"), known, 1)
    remedy = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}"
    if table != "settings" and key in at_the_top:
        remedy = f"move it above {heading}"
    elif key in _names(ApplySettings):
        remedy = "put it under [apply]"
    elif isinstance(value, dict) and not close:
        remedy = "write settings at the top level, with no heading"
    return f"unknown key {key!r}{'' if table == 'settings' else f' in {heading}'}; {remedy}"


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, UNICODE)  # a wrong guess at a code page would misspell a folder
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1 if number else -1]
        remedy = "correct that line"
        if "\\" in line:
            remedy = f"a backslash between double quotes starts an escape, so {_BACKSLASHES}"
        elif re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
            remedy = "replace its curly quotes with straight ones"
        elif re.search("[\u00a0\u200b\u202f\u3000\ufeff]", line):
            remedy = "replace its invisible or non-breaking spaces with plain ones"
        raise CovgmmError(f"{path}: is not valid TOML: {error}; {remedy}") from None
