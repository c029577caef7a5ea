"""``register --per-layer``: the bands or dates of one file as a series."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rs_covgmm.errors import CovgmmError
from rs_covgmm.geometry.georef import matrix_of
from rs_covgmm.inputs.opening import Input, name_of
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.parallel.runner import Progress, open_runner
from rs_covgmm.raster.band_choice import named_band
from rs_covgmm.raster.source import place
from rs_covgmm.registration.judging.final_fit import reject
from rs_covgmm.registration.judging.recording import with_id
from rs_covgmm.registration.judging.verdict import Rejection
from rs_covgmm.registration.outcome import Registration
from rs_covgmm.results.record import LayerRecord
from rs_covgmm.series.delivery import Delivery, correction_of
from rs_covgmm.series.links import REFERENCE, Link, Member, Refusal, match, measure
from rs_covgmm.series.neighbours import Neighbours, Whereabouts
from rs_covgmm.series.solving import Solved, solve_series
from rs_covgmm.settings import Settings

_SQUARE = [[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]]  # all layers share one footprint
_MOST_NAMED = 8
_SHOWS = 0.3  # pixels at the edge
_TURNED = "The layers are turned or scaled against each other, which the VRT cannot show; use apply --resample."


def register_layers(
    references: Sequence[Input], target: Scene, settings: Settings, progress: Progress | None
) -> Registration:
    """A file that is its own reference is held at its ``reference_band``, or else at its layers' median place."""
    with (
        open_runner(settings.workers, settings.scheduler, progress) as threads,
        threads.with_processes(__name__) as runner,
    ):
        names = {band: _label(target, band) for band in target.image_bands}
        own = list(map(name_of, references)) == [target.name]
        held = named_band(target, settings.reference_band) if own and settings.reference_band else None
        if len(names) < 2 or not place(target).georef.crs:
            raise CovgmmError(
                f"{target.name}: --per-layer needs several bands and a CRS; assign one, or leave the flag out"
            )
        runner.check_access(map(name_of, [*references, target]))
        alone = replace(settings, per_layer=False, workers=1, scheduler=None)
        keys = {f"band {band:04}": band for band in names}
        members = {
            key: Member(key, target, replace(alone, target_band=band), () if own else references)
            for key, band in keys.items()
        }

        def measure_all(pairs: list[tuple[str, str]]) -> list[Link | Refusal]:
            return runner.run(
                "Matching layers", [partial(measure, members[key], members.get(other)) for key, other in pairs]
            )

        neighbours = Neighbours({key: Whereabouts(_SQUARE, band, "") for key, band in keys.items()})
        fixed = {key: _held(key) for key, band in keys.items() if band == held}
        outcomes = {**fixed, **solve_series(members, neighbours, members, fixed, [], measure_all, not own).outcomes}
        solved = {key: each for key, each in outcomes.items() if isinstance(each, Solved)}
        if not solved.keys() - fixed.keys():
            first, second, *_ = members.values()
            found = match(second, first if own else None)
            return replace(
                found, record=reject(found.record, Rejection("no_match", "No layer can be tied to the reference."))
            )
        best = min(solved.keys() - fixed.keys(), key=lambda key: (-solved[key].pairs, key))
        partners = [None if key == REFERENCE else (members[key], solved[key]) for key in solved[best].partners]
        found = Delivery(members[best], solved[best], partners if own else [None, *partners]).registration()
        layers = tuple(_describe(members[key], band, outcomes[key]) for key, band in keys.items())

    unmatched, warnings = [layer.name for layer in layers if layer.reason], []
    if unmatched:
        named = ", ".join(unmatched[:_MOST_NAMED])
        warnings.append(f"{len(unmatched)} of {len(layers)} layers match nothing, and are left empty: {named}.")
    turns = (np.linalg.norm(np.subtract(each.terms, solved[best].terms)[2:]) for each in solved.values())
    if max(turns) > _SHOWS * (found.record.grid.pixel_m or 1):
        warnings.append(_TURNED)
    warnings += [text for text in found.record.warnings if "or dates disagree" not in text]
    corrected = len(layers) - len(unmatched)
    record = replace(
        found.record,
        layers=_with_codes(target, layers),
        message=f"{corrected} layers are each corrected. The figures are those of {names[keys[best]]}.",
        warnings=tuple(warnings),
    )
    return replace(found, record=with_id(record))


def _label(scene: Scene, band: int) -> str:
    return scene.layer(band).label or f"band {band}"


def _with_codes(scene: Scene, measured: tuple[LayerRecord, ...]) -> tuple[LayerRecord, ...]:
    """Layers of classes and flags move with the first band of their date that has a correction."""
    leaders = sorted(measured, key=lambda each: (each.matrix is None, each.band))
    followers = []
    for band, layer in enumerate(scene.layers, 1):
        if band not in scene.image_bands and layer.role != "alpha":
            leader = next((each for each in leaders if each.date == layer.date), leaders[0])
            followers.append(replace(leader, band=band, name=_label(scene, band), date=layer.date))
    return tuple(sorted([*measured, *followers], key=lambda each: each.band))


def _held(key: str) -> Solved:
    return Solved(
        terms=[0.0] * 6, partners=[], pairs=0, dropped=0, closure_px=None, uncertainty_px=0, anchor=key, apart=False
    )


def _describe(member: Member, band: int, outcome: Solved | Rejection) -> LayerRecord:
    name, date = _label(member.scene, band), member.scene.layer(band).date
    if isinstance(outcome, Rejection):
        return LayerRecord(band=band, name=name, date=date, reason=outcome.reason)
    return LayerRecord(
        band=band,
        name=name,
        date=date,
        matrix=matrix_of(correction_of(member, outcome)[1]),
        east_m=outcome.terms[0],
        north_m=outcome.terms[1],
        uncertainty_px=outcome.uncertainty_px,
        closure_px=outcome.closure_px,
    )
