"""Arrange scenes as a cube: one step in time for each pass, and one variable for each quantity."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, count
from typing import Any, NamedTuple

import numpy as np

from rs_covgmm.batch.cube.listing import CubeDate, Facts, Listing, Plane
from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import ring
from rs_covgmm.inputs.acquisition import is_one_pass
from rs_covgmm.inputs.scene import NO_UNIT
from rs_covgmm.inputs.sensors import FORMS
from rs_covgmm.storage.rasters import MOST_PIXELS
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.writeback.band_format import BandFormat
from rs_covgmm.writeback.resampling_plan import Canvas

_RESERVED = ("time", "x", "y", "spatial_ref", *Facts.__dataclass_fields__)
_RATIOS = (*NO_UNIT, "reflectance", "m2/m2", "m2 m-2")
_UNITLESS = ("none", "unitless", "reflectance", "dn", "digital_counts", "bit index")  # words that UDUNITS lacks

Step = list[CubeDate]
"""The scenes of one pass, the best placed first."""


class Contribution(NamedTuple):
    pixels: str
    """The ``pixels`` digest of its scene's listing."""
    plane: Plane


@dataclass(frozen=True)
class Variable:
    storage: BandFormat
    is_decoded: bool
    """Whether it holds physical values, since its dates store them in different ways."""
    as_power: bool
    """Whether backscatter is converted to power, since its dates come in several forms."""
    attributes: dict[str, Any]
    parts: list[list[Contribution]]
    """For each step. Where several have data, the first counts."""


@dataclass(frozen=True)
class Arrangement:
    canvas: Canvas
    steps: list[Step]
    variables: dict[str, Variable]


def arrange(name: object, listings: Sequence[Listing], is_cropped: bool) -> Arrangement:
    """Arrange scenes' listings into steps in time, variables and one grid. ``name`` is what an error calls the job."""
    steps = _steps([date for listing in listings for date in listing.takes])
    parts = defaultdict[_Identity, list[list[Contribution]]](lambda: [[] for _ in steps])
    common_names, owners = _common_names(steps), {id(date): each.pixels for each in listings for date in each.takes}
    for number, step in enumerate(steps):
        for date in step:
            seen = Counter[_Identity]()
            for plane in date.planes:
                identity = _Identity.of(plane, common_names)
                parts[identity._replace(twin=seen[identity])][number].append(Contribution(owners[id(date)], plane))
                seen[identity] += 1
    variables = {name: _variable(parts[identity]) for identity, name in _names(parts).items()}
    return Arrangement(_canvas(name, listings, is_cropped), steps, variables)


def _steps(takes: list[CubeDate]) -> list[Step]:
    steps: list[Step] = []
    for date in sorted(
        takes, key=lambda date: (date.time is None, date.time or "", date.facts.platform, date.facts.scene)
    ):
        own = next((step for step in steps[:-4:-1] if _share_a_pass(step[0], date)), None)
        if own is None:
            steps.append([date])
        else:
            own.append(date)
    return [sorted(step, key=lambda date: date.facts.uncertainty_m or math.inf) for step in steps]


def _share_a_pass(one: CubeDate, other: CubeDate) -> bool:
    """A satellite that we know takes minutes over its tiles. Another camera may take a new picture in seconds."""
    orbits = {(each.facts.platform, each.facts.orbit_state, each.facts.relative_orbit) for each in (one, other)}
    if not (one.time and other.time) or len(orbits) > 1 or one.facts.scene == other.facts.scene:
        return False
    return is_one_pass(one.time, other.time) if one.facts.platform else one.time == other.time and "T" in one.time


def _common_names(steps: list[Step]) -> dict[str, str]:
    """What a band's name stands for on a date that does not say, if all the others agree on that."""
    said = {(plane.name.casefold(), plane.common_name) for step in steps for date in step for plane in date.planes}
    counts = Counter(name for name, common in said if common)
    return {name: common for name, common in said if common and counts[name] == 1}


class _Identity(NamedTuple):
    """What all planes of one variable share."""

    band: str
    form: str
    """Empty, or the kind of its values, such as ``dn`` for counts."""
    origin: str
    """Their physical quantity; or where that is unknown, their sensor, product and calibration."""
    twin: int = 0
    """Counts through those of one scene that nothing else tells apart."""

    @classmethod
    def of(cls, plane: Plane, common_names: Mapping[str, str]) -> "_Identity":
        band = plane.common_name or common_names.get(plane.name.casefold(), plane.name.casefold())
        origin = plane.measure or plane.source
        if plane.quantity in ("power", "db") or (plane.quantity == "amplitude" and plane.measure):
            return cls(band, "backscatter", origin)
        if plane.quantity in ("amplitude", "phase"):
            return cls(band, plane.quantity, origin)
        if plane.measure:
            return cls(band, "toa" * (plane.measure == "toa_reflectance"), origin)
        is_count = not plane.is_coded and (plane.scale, plane.offset) == (1, 0) and "int" in plane.dtype
        return cls(band, ("" if plane.unit.casefold() in _RATIOS else plane.unit) or "dn" * is_count, origin)


def _names(parts: Mapping[_Identity, list[list[Contribution]]]) -> dict[_Identity, str]:
    """The provider's name if it means one thing throughout; else the common name, and whatever else it takes."""
    own = {identity: {part.plane.name for step in steps for part in step} for identity, steps in parts.items()}
    bands = Counter(
        name.casefold() for name, _ in {(name, identity.band) for identity in own for name in own[identity]}
    )
    forms = Counter(band for band, _ in {identity[:2] for identity in own})
    origins = Counter(each[:2] for each in {identity[:3] for identity in own})
    names, taken = {}, set(_RESERVED)
    for identity, (first, *others) in own.items():
        name = identity.band if others or bands[first.casefold()] > 1 else first
        suffixes = identity.form * (forms[identity.band] > 1), identity.origin * (origins[identity[:2]] > 1)
        name = re.sub(r"[/\\:\s]|^\.", "_", "_".join(filter(None, (name, *suffixes))))
        names[identity] = next(
            each for each in chain([name], (f"{name}_{n}" for n in count(2))) if each.casefold() not in taken
        )
        taken.add(names[identity].casefold())
    return names


def _variable(parts: list[list[Contribution]]) -> Variable:
    """Stored values, with their meaning in attributes. If that differs between dates, they are decoded to floats."""
    planes = [part.plane for step in parts for part in step]
    first, as_power = planes[0], len({each.quantity for each in planes} & FORMS.keys()) > 1
    is_alike = not as_power and len({(each.dtype, each.nodata, each.scale, each.offset) for each in planes}) == 1
    if is_alike and (first.nodata is not None or first.is_coded):
        storage = BandFormat.of(
            np.dtype(first.dtype), None if first.nodata is None else float(first.nodata), first.name
        )
    else:
        storage = BandFormat(np.result_type(*(each.dtype for each in planes), np.float32), None)
    is_ratio = as_power or first.measure.endswith(("reflectance", "0")) or first.unit.casefold() in _UNITLESS
    unit = "dB" if first.quantity == "db" and not as_power else "1" if is_ratio else first.unit
    attributes: dict[str, Any] = {"units": unit, "common_name": first.common_name, "measure": first.measure}
    attributes["long_name"] = " ".join(filter(None, (first.common_name or first.name, first.measure or first.source)))
    attributes["quantity"] = "power" if as_power else first.quantity
    attributes = _flag_attributes(first, storage) | {key: value for key, value in attributes.items() if value}
    if is_alike and (first.scale, first.offset) != (1, 0):
        attributes |= {"scale_factor": first.scale, "add_offset": first.offset}
    if storage.nodata is not None:
        attributes |= dict.fromkeys(("_FillValue", "nodata"), storage.dtype.type(storage.nodata).item())
    return Variable(storage, not is_alike, as_power, attributes, parts)


def _flag_attributes(plane: Plane, storage: BandFormat) -> dict[str, Any]:
    """GDAL gives a list as text, and CF wants numbers of the variable's own type."""
    lists = {key: re.findall(r"-?\d+", plane.flags[key]) for key in ("flag_masks", "flag_values") if key in plane.flags}
    return plane.flags | {key: np.array(list(map(int, each))).astype(storage.dtype) for key, each in lists.items()}


def _canvas(name: object, listings: Sequence[Listing], is_cropped: bool) -> Canvas:
    """The first scene's lattice, as far as any scene's own output would reach."""
    own = list(dict.fromkeys(each.grid for each in listings if each.grid))
    if not own:
        raise CovgmmError(
            f"{name}: all its scenes lie outside the crop; give bounds in the reference's CRS or in degrees"
        )
    grid, *_ = grids = [Grid(each.crs, Linear.from_matrix(each.transform)) for each in own]
    outlines = [
        grid.from_crs(each.to_map(ring((0, 0), (size.width, size.height))), each.crs)
        for each, size in zip(grids, own, strict=True)
    ]
    box = Box.around(outlines[0] if is_cropped else np.concatenate(outlines))
    if box.area > MOST_PIXELS:
        raise CovgmmError(
            f"{name}: its cube would have {box.area:,.0f} pixels, over the limit of {MOST_PIXELS:,}; "
            "give a crop, or give each site a job of its own"
        )
    return Grid(grid.crs, grid.to_map @ Linear.scaling(1, box.low)), box.shape


def facts_of(step: Step) -> Facts:
    """A step's coordinates: those of its best scene, with the names of all and the widest uncertainties."""
    facts = [date.facts for date in step]
    return replace(
        facts[0],
        scene="; ".join(each.scene for each in facts),
        placed="; ".join(dict.fromkeys(each.placed for each in facts)),
        uncertainty_m=facts[-1].uncertainty_m,
        relative_m=max(filter(None, (each.relative_m for each in facts)), default=None),
    )
