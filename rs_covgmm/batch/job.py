"""A job: its file's keys, with every path made absolute."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from rs_covgmm.batch.job_file import JobFile, StacSearch, read_job_file
from rs_covgmm.batch.outputs import Outputs
from rs_covgmm.batch.scenes import JobScene
from rs_covgmm.errors import CovgmmError
from rs_covgmm.inputs.listings import Listings
from rs_covgmm.inputs.naming import stem
from rs_covgmm.inputs.patterns import absolute_pattern, matches
from rs_covgmm.settings import COPERNICUS, ApplySettings, Settings, Site, as_tuple, masks_of, one_or_all
from rs_covgmm.storage.names import container_of, full_name, in_bucket, is_local, place_of

STEM = re.compile(r"\{stem(?::([^=}]+)=([^}]*))?\}")
"""``{stem}`` is a target's name without its suffix, and ``{stem:vv=vh}`` the same with a part replaced."""


@dataclass(frozen=True, kw_only=True)
class Job:
    """Patterns are for ``glob``."""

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
    joint: bool
    """Whether all scenes that overlap are adjusted together."""
    ties_dates: bool
    """Whether only like dates are, and by fewer pairs, to keep its cube steady."""
    settings: Settings
    outputs: Outputs
    cube: ApplySettings | None
    tolerance: str
    own_settings: dict[str, dict[str, Any]]
    """What differs for single scenes, by the names that the job calls them."""
    workers: int | None
    scheduler: str | None
    limit: str | None = None
    """In an audit, the greatest CE90 with which a scene passes."""
    listings: Listings = field(default_factory=Listings)

    @property
    def has_series(self) -> bool:
        return self.joint or self.ties_dates

    @property
    def home(self) -> Path:
        return Path(full_name(self.path)).parent

    def matches(self, pattern: str, products: bool = True) -> list[str]:
        """What a pattern stands for, apart from this job's outputs."""
        return self.listings.matches(pattern, self.out) if in_bucket(pattern) else matches(pattern, self.out, products)

    def scene(self, key: str, target: str, folder: Path) -> JobScene:
        return JobScene(key=key, target=target, folder=folder, settings=self.settings, in_place=self.outputs.in_place)


def with_stem(pattern: str, target: str, quote: Callable[[str], str] = str) -> str:
    own = stem(container_of(target))
    return STEM.sub(lambda part: quote(own.replace(part[1] or "", part[2] or "")), pattern)


def read_job(path: Path, **overrides: Any) -> Job:
    """Read a job file, and make its paths absolute.

    ``overrides`` are settings that replace the file's, unless they are None.
    """
    return job_of(read_job_file(path), path, **overrides)


def job_of(given: JobFile, path: Path, **overrides: Any) -> Job:
    """The job that these keys describe, as if they stood in a file at ``path``."""
    home = Path(full_name(path)).parent
    settings = replace(given.settings, **{key: value for key, value in overrides.items() if value is not None})
    if not (is_local(_absolute(home, given.out)) or in_bucket(given.out)):
        raise CovgmmError(f"{path}: out is neither a folder nor in a bucket; give a path, or s3://, gs:// or az://")

    def patterns(named: str | list[str] | None) -> tuple[str, ...]:
        return tuple(absolute_pattern(home, name) for name in as_tuple(named))

    def own(chosen: Settings) -> dict[str, Any]:
        full = _with_full_names(home, chosen)
        return {key: getattr(full, key) for key, value in vars(chosen).items() if value != getattr(given.settings, key)}

    sources = [(each,) if isinstance(each, StacSearch) else patterns(each) for each in (given.reference, given.targets)]
    signers = (each.sign for each in (given.targets, given.reference) if isinstance(each, StacSearch) and each.sign)
    apply = given.apply and replace(given.apply, crop=_site(home, given.apply.crop))
    if apply and given.mosaic and apply.resample and not (apply.extent or apply.crop):
        apply = replace(apply, extent="target")
    site = _site(home, settings.site) or (apply.crop if apply and settings.search != "global" else None)
    cube = None
    if given.cube:
        cube = ApplySettings(resample=given.cube.resample, crop=_site(home, given.cube.crop) or site)
    sign = settings.sign or next(signers, None)
    return Job(
        path=path,
        reference=sources[0],
        targets=sources[1],
        pairs=place_of(_absolute(home, given.pairs)) if given.pairs else None,
        exclude=patterns(given.exclude),
        companions=as_tuple(given.companions),
        out=place_of(_absolute(home, given.out)),
        stac_asset=given.stac_asset,
        stac_companions=given.stac_companions,
        reference_asset=given.reference_asset,
        time_limit=given.time_limit,
        joint=bool(given.joint),
        ties_dates=given.joint is None and bool(given.cube) and not given.pairs,
        settings=replace(_with_full_names(home, settings), workers=None, scheduler=None, sign=sign, site=site),
        outputs=Outputs(apply=apply, displacement=given.displacement, report=given.report, mosaic=given.mosaic),
        cube=cube,
        tolerance=given.tolerance,
        own_settings={name: own(chosen) for name, chosen in given.scenes.items()},
        workers=settings.workers,
        scheduler=settings.scheduler,
    )


def _absolute(home: Path, name: Any) -> str:
    return name if STEM.search(name) else full_name(os.path.expanduser(name), home)


def _site(home: Path, given: Site | None) -> Site | None:
    return _absolute(home, given) if isinstance(given, str) else given


def _with_full_names(home: Path, given: Settings) -> Settings:
    def dem(name: str) -> str:
        return COPERNICUS if name.lower() == "copernicus" and not (home / name).exists() else _absolute(home, name)

    return replace(
        given,
        stable=given.stable and _absolute(home, given.stable),
        site=_site(home, given.site),
        dem=one_or_all([*map(dem, as_tuple(given.dem or None))]),
        reference_mask=tuple(_absolute(home, each) for each in masks_of(given, "reference")),
        target_mask=tuple(_absolute(home, each) for each in masks_of(given, "target")),
    )
