"""``rs-covgmm displacement``: measure a result's tiles, and write the field with its style and its picture."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from rasterio.transform import Affine

from rs_covgmm._types import Array
from rs_covgmm.formats.record import Registered, inputs_of, require_registered
from rs_covgmm.formats.styles import displacement_style
from rs_covgmm.inputs.naming import stem
from rs_covgmm.motion.accuracy import Scatter, scatter_of
from rs_covgmm.motion.displacement_plan import DisplacementPlan, plan_displacement
from rs_covgmm.motion.picture import picture_png, top_of_scale
from rs_covgmm.motion.tile_flow import BANDS, measure_tile
from rs_covgmm.parallel.runner import Runner
from rs_covgmm.registration.pipeline import runner_for
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.reopening import Reopened
from rs_covgmm.settings import MOST_REACH, DisplacementSettings
from rs_covgmm.storage.atomic import check_writable, sidecars_of, staging
from rs_covgmm.storage.blocks import check_blocks
from rs_covgmm.storage.environment import signing
from rs_covgmm.storage.guard import Guard
from rs_covgmm.storage.rasters import writing

_NEAR_THE_REACH = 0.8  # of it: motion that comes this far may well go further
_NOTABLE = 0.005  # of the cells
_MOSTLY_EMPTY = 0.25


@dataclass(frozen=True, kw_only=True)
class Summary:
    """What the command prints."""

    step_px: int
    reach_px: int
    filled: float
    """The share of the cells that have a value."""
    median_m: float | None
    largest_m: float | None
    """The 99th percentile."""
    scatter: Scatter | None
    warnings: tuple[str, ...]
    written: tuple[str, ...]


def displacement_paths(target: str, folder: Path) -> list[Path]:
    """The raster, its QGIS style and its picture."""
    return [folder / f"{stem(target)}.displacement{suffix}" for suffix in (".tif", ".qml", ".png")]


def whole_pair(stored: Reopened) -> Pair:
    """A result's pair with its moving ground in view again."""
    stored.gate.check_shows_motion()
    record = stored.record
    return replace(stored, record=replace(record, settings=record.settings | {"stable": None})).pair()[0]


def write_displacement(
    stored: Reopened, folder: Path, settings: DisplacementSettings, overwrite: bool, threads: Runner
) -> Summary:
    """All three files are written, or none."""
    record = require_registered(stored.record, stored.path)
    paths = displacement_paths(record.target.path, folder)
    guard = Guard(overwrite, inputs_of(record), [each.path for each in (record.target, *record.references)])
    guard.check(paths)
    check_writable(folder)
    with signing(record.settings.get("sign")), ExitStack() as stack:
        pair = whole_pair(stored)
        plan = plan_displacement(record, pair, settings)
        runner = runner_for(pair, threads, stack, measure_tile.__module__)
        field = _measure(plan, runner)
        while not settings.reach and plan.reach < MOST_REACH and _nears_reach(record, plan, field):
            plan = replace(plan, reach=min(2 * plan.reach, MOST_REACH))
            field = _measure(plan, runner)
        scatter = scatter_of(field, plan, record, replace(pair.settings, stable=record.settings.get("stable")))
    threads.report("Writing")
    top = top_of_scale(field)
    with staging(folder, guard, last=paths[0].name, stale=sidecars_of(paths)) as stage:
        _write_cog(stage / paths[0].name, field, plan, record, scatter)
        (stage / paths[1].name).write_text(displacement_style(top), encoding="utf-8")
        (stage / paths[2].name).write_bytes(picture_png(field, top))
    lengths = np.hypot(field[0], field[1])[np.isfinite(field[0])]
    median, largest = np.quantile(lengths, [0.5, 0.99]).tolist() if len(lengths) else (None, None)
    filled = len(lengths) / field[0].size
    return Summary(
        step_px=plan.step,
        reach_px=plan.reach,
        filled=filled,
        median_m=median,
        largest_m=largest,
        scatter=scatter,
        warnings=_warnings(record, plan, field, filled),
        written=tuple(map(str, paths)),
    )


def _measure(plan: DisplacementPlan, runner: Runner) -> Array:
    tiles = plan.tiles
    done = iter(runner.run("Measuring", [partial(measure_tile, plan, box) for row in tiles for box in row]))
    return np.block([[next(done) for _ in row] for row in tiles])


def _nears_reach(record: Registered, plan: DisplacementPlan, field: Array) -> bool:
    lengths = np.hypot(field[0], field[1])[np.isfinite(field[0])] / (record.grid.pixel_m or 1)
    return bool(np.count_nonzero(lengths > _NEAR_THE_REACH * plan.reach) > _NOTABLE * len(lengths))


def _warnings(record: Registered, plan: DisplacementPlan, field: Array, filled: float) -> tuple[str, ...]:
    if _nears_reach(record, plan, field):
        return (f"Some ground has moved about as far as the reach of {plan.reach} px; raise --reach.",)
    if filled < _MOSTLY_EMPTY:
        return (f"Only {filled:.0%} of the cells have evidence. If the ground has moved far, raise --reach.",)
    return ()


def _write_cog(path: Path, field: Array, plan: DisplacementPlan, record: Registered, scatter: Scatter | None) -> None:
    profile = {"width": plan.shape[1], "height": plan.shape[0], "count": len(BANDS), "dtype": "float32"}
    profile |= {"crs": plan.grid.crs, "transform": Affine(*plan.cells.to_map.matrix.ravel()), "nodata": np.nan}
    layout = {"compress": "deflate", "predictor": "yes", "overview_resampling": "average"}
    figures = {f"scatter_{key}": value for key, value in vars(scatter).items()} if scatter else {}
    figures |= {"result": record.id, "correction_uncertainty_m": record.accuracy.uncertainty_m}
    with writing(path), rasterio.open(path, "w", driver="COG", **profile, **layout) as sink:
        sink.write(field)
        sink.descriptions, sink.units = BANDS, ("m",) * len(BANDS)
        sink.update_tags(**{key.upper(): value for key, value in figures.items() if value is not None})
    check_blocks(path)
