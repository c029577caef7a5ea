"""Bring results and undo records of earlier format versions up to date, as they are read.

What a version merely lacks reads as its field's default. The ledger's steps are beside its tables.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rs_covgmm.errors import WarningCode
from rs_covgmm.formats.offsets import with_offset_statistics
from rs_covgmm.formats.record import Finished, Registered, Validity
from rs_covgmm.formats.undo_record import State, UndoRecord
from rs_covgmm.formats.validity import area_of_part, lies_far_off, unvouched_parts, validity
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.transforms.linear import Linear

_DRIFT_IN_THE_UNCERTAINTY = 0.83  # as version 4 counted it


def migrated_result(record: Finished) -> Finished:
    if record.format_version == 1 and record.evidence and record.settings.get("search") != "global":
        record = replace(record, evidence=replace(record.evidence, found_by="near"))
    if record.format_version <= 3:
        record = replace(record, warning_codes=tuple(map(_code_of, record.warnings)))
        if isinstance(record, Registered):
            record = replace(record, valid=_validity(record))
        if record.series and record.accuracy:  # nothing says how much of the uncertainty is its own
            record = replace(record, series=replace(record.series, inherited_px=record.accuracy.uncertainty_px or 0))
    if record.format_version == 4 and record.evidence and record.evidence.drift_px:
        ambiguity = _DRIFT_IN_THE_UNCERTAINTY * record.evidence.drift_px
        record = replace(record, evidence=replace(record.evidence, ambiguity_px=ambiguity))
    if record.format_version <= 4 and isinstance(record, Registered) and not record.model.relief:  # which needs its DEM
        record = with_offset_statistics(record)
    return record


def _code_of(warning: str) -> WarningCode:
    return "unchecked_points" if "nothing has checked them" in warning else "uncoded"


def _validity(record: Registered) -> Validity:
    """The valid ground of an earlier version's result, from its site and its displaced parts."""
    window = (record.grid.window_px or 0) * Linear.from_matrix(record.grid.transform).scale
    far = filter(lies_far_off, unvouched_parts(record))
    return validity(record, (area_of_part(part).buffer(window / 2, join_style="mitre") for part in far))


def migrated_matches(matches: Any) -> Any:
    """The layer of a GeoPackage. In version 1, only a missing score shows that a person added a match."""
    if "origin" in matches:
        return matches
    return matches.assign(origin=np.where(matches["score"].isna(), "added", "measured"))


def migrated_undo(undo: UndoRecord, present: Georef) -> UndoRecord:
    """Version 1 lacks the forms beside the one in use, which stayed as the raster has them at ``present``.

    A GeoTIFF's control points may also lie a pixel from where it records them.
    """
    if undo.format_version > 1:
        return undo

    def completed(state: State) -> State:
        beside = tuple(form for form in present.beside if form.kind != state.georef.kind)
        return replace(state, georef=replace(state.georef, beside=beside))

    undo = replace(undo, format_version=2, original=completed(undo.original), applied=(*map(completed, undo.applied),))
    slipped = [state for state in undo.applied if state.georef.resembles(present, slack=1)]
    if undo.method == "header" and slipped and not undo.state_of(present):
        return replace(undo, applied=(*undo.applied, replace(slipped[-1], georef=present)))
    return undo
