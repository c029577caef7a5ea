"""Warnings: what a user should do about an accepted result, or about its inputs.

A wide uncertainty speaks for itself.
"""

from collections.abc import Iterator

import numpy as np

from rs_covgmm.errors import CovgmmWarning, redact
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import Finished, Record, Registered
from rs_covgmm.raster.band_offsets import describe_offsets
from rs_covgmm.registration.estimation.agreement import has_pattern, misses, runs_one_way
from rs_covgmm.registration.estimation.scope import Estimate, Scope
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.terrain_model import TerrainModel
from rs_covgmm.registration.verdict.judge import describe_displaced
from rs_covgmm.storage.addresses import public
from rs_covgmm.storage.names import full_name

_MANY_MISSED = 0.1  # of the high-scoring matches


def fit_warnings(record: Registered, table: MatchTable, estimate: Estimate) -> Iterator[CovgmmWarning]:
    """Warnings about how well the model fits."""
    fit, scope, asked, has_relief = estimate.fit, Scope.of(record), record.settings["model"], record.terrain is not None
    if asked == "auto" and fit.kind == "nonrigid":
        yield CovgmmWarning(
            "model_changed",
            "No linear model fits, so the model is non-rigid. If the ground itself has moved, give --stable.",
        )
    if asked == "nonrigid" and fit.kind != "nonrigid":
        yield CovgmmWarning("model_changed", "The matches do not support a non-rigid field, so the model is affine.")
    if asked == "projective" and fit.kind != "projective":
        yield CovgmmWarning(
            "model_changed", "A projective model would put the horizon inside the target, so the model is affine."
        )
    if (
        fit.kind != "nonrigid" and fit.held_out is not None and record.crs
    ):  # images with no georeferencing can take no DEM
        if not record.settings.get("dem") and runs_one_way(fit.held_out / fit.linear.scale):
            yield CovgmmWarning(
                "needs_dem", "The residuals keep to one direction, as relief leaves them; give a DEM with --dem."
            )
        elif has_pattern(fit.held_out, estimate.matches.target, scope.window):
            remedy = "a finer DEM" if has_relief else "a --dem, or --model nonrigid,"
            yield CovgmmWarning(
                "needs_dem", f"The residuals form a pattern, as relief leaves one; {remedy} may fit better."
            )
    if missed := disagrees_much(record, table):
        remedy = "" if asked == "nonrigid" or has_relief else ", or try --model nonrigid or --dem"
        yield CovgmmWarning(
            "matches_disagree",
            f"{missed:.0%} of the high-scoring matches disagree and are left out; inspect them{remedy}.",
        )
    if record.displaced:
        yield CovgmmWarning("displaced", describe_displaced(record))
    yield from _uncorrected_relief(scope)


def input_warnings(pair: Pair, record: Finished, terrain_model: TerrainModel) -> Iterator[CovgmmWarning]:
    """Warnings about the inputs, however well they match."""
    for role, sources in (("target", (pair.target,)), ("reference", pair.references)):
        in_use = {mask.name for source in sources for mask in source.masks if mask.meets_image}
        for name in (mask.name for mask in sources[0].masks if mask.name not in in_use):
            if pair.settings.stable and name == full_name(pair.settings.stable):
                yield CovgmmWarning(
                    "aid_misses", f"The stable ground in {redact(name)} covers no part of the reference; check its CRS."
                )
            else:
                yield CovgmmWarning(
                    "aid_misses",
                    f"The mask {redact(name)} covers no part of the {role}, so it leaves nothing out; check its CRS.",
                )
        if role == "reference" and sources[0].misaligned:
            named = describe_offsets(sources[0].misaligned)
            matched = ", ".join(map(str, sources[0].bands.indexes))
            yield CovgmmWarning(
                "reference_layers_apart",
                f"The {role}'s bands or dates disagree. Band {matched} was matched; off it lie {named}.",
            )
    if record.model:
        yield from pair.target.scene.notes
    yield from terrain_model.warnings(pair, record)
    if record.model and public(pair.target.name) != pair.target.name:
        yield CovgmmWarning(
            "vrt_needs_credentials",
            "The target's address holds credentials, which the VRT leaves out; give them to GDAL to open it.",
        )


def disagrees_much(record: Record, table: MatchTable) -> float:
    """The share of high-scoring matches that lie well outside the stated accuracy, if that is worth saying; else 0."""
    scatter = record.accuracy.ce90_px if record.accuracy else None
    missed = float(np.mean(misses(record, table, max(2 * (scatter or 0), 1)) > 0))
    return missed if missed > _MANY_MISSED else 0.0


def _uncorrected_relief(scope: Scope) -> Iterator[CovgmmWarning]:
    for role, image in (("target", scope.target), ("reference", scope.reference)):
        if scope.is_uncorrected(image):
            means = "control points" if image.georeferencing == "gcps" else "RPCs at one height"
            said = f"The {role} is placed by {means} and not terrain-corrected: displacement by relief remains."
            yield CovgmmWarning("needs_dem", said)
