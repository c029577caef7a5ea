"""The bands or dates of one file as a series: under ``--per-layer``, and wherever they are found to lie apart."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rs_covgmm.errors import CovgmmError, CovgmmWarning
from rs_covgmm.formats.record import InputRecord, LayerRecord
from rs_covgmm.geometry.georef import matrix_of
from rs_covgmm.geometry.grid import Box
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.inputs.identity import PixelSample
from rs_covgmm.inputs.opening import Input, name_of
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.inputs.vectors.vector_files import VectorFile
from rs_covgmm.parallel.runner import Progress, open_runner
from rs_covgmm.raster.band_choice import named_band
from rs_covgmm.registration.outcome import Registration
from rs_covgmm.registration.pipeline import plan, register_pair
from rs_covgmm.registration.references import open_reference
from rs_covgmm.registration.verdict.final_fit import reject
from rs_covgmm.registration.verdict.recording import with_id
from rs_covgmm.registration.verdict.rejections import Rejection
from rs_covgmm.series.delivery import Delivery, correction_of
from rs_covgmm.series.links import REFERENCE, Link, Member, Refusal, match, measure
from rs_covgmm.series.neighbours import DatedFootprint, Neighbours
from rs_covgmm.series.solving import Solved, solve_series
from rs_covgmm.series.units import Unit, joined_units, units_of
from rs_covgmm.settings import Settings, allows_joint

_SQUARE = [[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]]  # all layers share one footprint
_MOST_NAMED = 8


def register_scene(
    references: Sequence[Scene | VectorFile],
    target: Scene,
    settings: Settings,
    progress: Progress | None = None,
    initial: Placement | None = None,
) -> Registration:
    """Estimate a scene's correction, for ``register`` and for a job. ``initial`` overrides where it says it lies.

    Each layer gets its own if that is asked for, or if inspecting the file shows that they lie apart.
    """
    if settings.per_layer:
        units = units_of(target)
    else:
        planned = plan(references, target, settings, initial)
        inspected = planned.pair.target
        if not (inspected.misaligned and allows_joint(settings) and _has_layers(target)):
            return register_pair(planned, progress)
        settings = replace(settings, target_band=(matched := inspected.bands.indexes[0]))
        part = inspected.part or Box(np.zeros(2), inspected.placement.size)
        units = joined_units(target, part, settings.target_nodata, matched)
    opened = [each if isinstance(each, Scene) else each.name for each in references]
    return _register_layers(opened, target, units, settings, progress)


def estimate_alone(member: Member) -> Registration:
    """A job's scene against its own references, with all that its settings allow."""
    settings, warnings = member.without_refused_masks
    references = [open_reference(each, member.scene, settings) for each in member.references]
    return register_scene(references, member.scene, settings, initial=member.delivered()).with_warnings(*warnings)


def _has_layers(target: Scene) -> bool:
    return len(units_of(target)) > 1 and bool(target.georef.crs)


def _register_layers(
    references: Sequence[Input], target: Scene, listed: list[Unit], settings: Settings, progress: Progress | None
) -> Registration:
    """A file that is its own reference is held at its ``reference_band``, or else at its layers' median place.

    The result's own figures are those of the ``target_band``, or else of the layer that is tied in best.
    """
    units = {f"band {unit.bands[0]:04}": unit for unit in listed}
    own = list(map(name_of, references)) == [target.name]
    held = named_band(target, settings.reference_band) if own and settings.reference_band else None
    wanted = named_band(target, settings.target_band) if settings.target_band else None
    if not _has_layers(target):
        raise CovgmmError(
            f"{target.name}: --per-layer needs several bands and a CRS; assign one, or leave the flag out"
        )
    alone = replace(settings, per_layer=False, target_band=None, workers=1, scheduler=None)
    members = {key: Member(key, unit.of(target), alone, () if own else references) for key, unit in units.items()}
    fixed = {key: _held(key) for key, unit in units.items() if held in unit.bands}

    with open_runner(settings.workers, settings.scheduler, progress) as runner, ExitStack() as stack:
        if not any(isinstance(each, Scene) and each.is_lazy for each in (*references, target)):
            runner = stack.enter_context(runner.with_processes(__name__))
        runner.check_access(map(name_of, [*references, target]))

        def measure_all(pairs: list[tuple[str, str]]) -> list[Link | Refusal]:
            tasks = [partial(measure, members[key], members.get(other), whole=True) for key, other in pairs]
            return runner.run("Matching layers", tasks)

        neighbours = Neighbours({key: DatedFootprint(_SQUARE, unit.bands[0], "") for key, unit in units.items()})
        outcomes = {**fixed, **solve_series(members, neighbours, members, fixed, [], measure_all, not own).outcomes}
        solved = {key: each for key, each in outcomes.items() if isinstance(each, Solved)}
        if not solved.keys() - fixed.keys():
            first, second, *_ = members
            found = _in_whole(match(members[second], members[first] if own else None), target, units[second])
            if found.record.reason == "layers_apart":  # the bands of each date do
                return found
            rejection = Rejection("no_match", "No band or date of the target can be tied to the reference.")
            return replace(found, record=reject(found.record, rejection))
        best = min(
            solved.keys() - fixed.keys(), key=lambda key: (wanted not in units[key].bands, -solved[key].pairs, key)
        )
        partners = [None if key == REFERENCE else (members[key], solved[key]) for key in solved[best].partners]
        found = Delivery(members[best], solved[best], partners if own else [None, *partners]).registration()

    found, layers = _in_whole(found, target, units[best]), _layer_records(target, units, members, outcomes)
    warnings = _of_unmatched([layer for layer in layers if layer.band in target.image_bands])
    measured = _label(target, found.record.target.bands[0])
    corrected = sum(not layer.reason for layer in layers if layer.band in target.image_bands)
    message = f"{corrected} layers are each corrected. The figures are those of {measured}."
    return replace(found, record=with_id(replace(found.record, layers=layers, message=message))).with_warnings(
        *warnings
    )


def _in_whole(found: Registration, scene: Scene, unit: Unit) -> Registration:
    """A unit's registration as one of its whole scene."""
    bands = tuple(unit.seen[band - 1] for band in found.record.target.bands)
    settings = found.record.settings | {"target_band": bands[0]}

    def whole(image: InputRecord) -> InputRecord:
        if image.path != found.record.target.path:
            return image
        return replace(image, dates=scene.dates, pixels=image.pixels and PixelSample.of(scene, image.pixels.part))

    target, references = replace(whole(found.record.target), bands=bands), tuple(map(whole, found.record.references))
    record = replace(found.record, target=target, references=references, settings=settings)
    return replace(found, record=record, target=_Whole(scene, found.target.placement))


class _Whole(NamedTuple):
    scene: Scene
    placement: Placement


def _layer_records(
    scene: Scene, units: dict[str, Unit], members: dict[str, Member], outcomes: dict[str, Solved | Rejection]
) -> tuple[LayerRecord, ...]:
    """Classes and flags whose own band was rejected move with another of their date, if one has a correction."""
    records = [
        replace(
            _describe(members[key], outcomes[key], unit.slack),
            band=band,
            name=_label(scene, band),
            date=scene.layer(band).date,
        )
        for key, unit in units.items()
        for band in unit.bands
    ]
    leaders = {each.date: each for each in records[::-1] if each.matrix and each.band in scene.image_bands}
    for index, each in enumerate(records):
        if each.reason and each.band not in scene.image_bands and each.date in leaders:
            records[index] = replace(leaders[each.date], band=each.band, name=each.name)
    return tuple(sorted(records, key=lambda each: each.band))


def _of_unmatched(layers: list[LayerRecord]) -> list[CovgmmWarning]:
    unmatched = [layer.name for layer in layers if layer.reason]
    named = ", ".join(unmatched[:_MOST_NAMED])
    said = f"{len(unmatched)} of {len(layers)} layers match nothing, and are left empty: {named}."
    return [CovgmmWarning("layers_left_out", said)] if unmatched else []


def _label(scene: Scene, band: int) -> str:
    return scene.layer(band).label or f"band {band}"


def _held(key: str) -> Solved:
    return Solved(
        terms=[0.0] * 6, partners=[], pairs=0, dropped=0, closure_px=None, uncertainty_px=0, anchor=key, apart=False
    )


def _describe(member: Member, outcome: Solved | Rejection, slack: float) -> LayerRecord:
    """What a unit's layers share. It names none of them yet."""
    if isinstance(outcome, Rejection):
        return LayerRecord(band=0, name="", reason=outcome.reason)
    return LayerRecord(
        band=0,
        name="",
        matrix=matrix_of(correction_of(member, outcome)[1]),
        east_m=outcome.terms[0],
        north_m=outcome.terms[1],
        uncertainty_px=outcome.uncertainty_px + slack,
        closure_px=outcome.closure_px,
    )
