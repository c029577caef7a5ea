"""Turn a member's place in a series into a result like any other.

It is matched once more, to its best partner where that now lies. This gives the matches and the pictures, and the model
is then the series' own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rs_covgmm.errors import CovgmmWarning
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.record import Registered, SeriesRecord, StackGrid
from rs_covgmm.geometry.georef import matrix_of
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.raster.source import place
from rs_covgmm.registration.outcome import Registration
from rs_covgmm.registration.references import open_reference
from rs_covgmm.registration.verdict.final_fit import impose
from rs_covgmm.series.links import Frame, Member, match
from rs_covgmm.series.solving import Solved
from rs_covgmm.transforms.linear import PARAMETERS, Linear, LinearModel

_NEGLIGIBLE = 0.1  # pixels at a member's edge: a smaller turn or shear is not worth a rotated geotransform
_OUTVOTED = CovgmmWarning("series", "Its own match with the reference disagrees with the series, and was dropped.")
_APART = CovgmmWarning("series", "Nothing ties its group to the other scenes, so it is held at its own median place.")


@dataclass(frozen=True)
class Delivery:
    member: Member
    solved: Solved
    partners: Sequence[tuple[Member, Solved] | None]
    """None stands for the references."""

    def registration(self) -> Registration:
        for partner in self.partners:
            found = match(self.member, partner[0], corrected(*partner)) if partner else match(self.member, None)
            if isinstance(found.record, Registered):
                break
        solved, (kind, correction) = self.solved, correction_of(self.member, self.solved)
        record, table = impose(found.record, found.matches, kind, correction, solved.uncertainty_px)
        stack = StackGrid(**solved.stack) if solved.stack and not self.member.references else stack_of(self.member)
        series = SeriesRecord(
            pairs=solved.pairs,
            dropped=solved.dropped,
            closure_px=solved.closure_px,
            stack=stack,
            inherited_px=record.accuracy.budget_px.reference,
        )
        accuracy = replace(record.accuracy, relative_m=solved.relative_m)
        found = replace(found, record=replace(record, series=series, accuracy=accuracy), matches=table)
        if solved.apart:
            found = found.with_warnings(_APART)
        return found.with_warnings(_OUTVOTED) if solved.outvoted else found


def stack_of(member: Member) -> StackGrid:
    """The grid of its first reference, or else its own."""
    references = (open_reference(each, member.scene, member.settings) for each in member.references)
    raster = next((each for each in references if isinstance(each, Scene)), None)
    placement = place(raster, member.settings.height) if raster else member.delivered()
    if transform := placement.georef.transform:
        return StackGrid(crs=placement.georef.crs, transform=transform, width=placement.width, height=placement.height)
    grid = Grid.over(placement, placement.pixel_metres)
    height, width = Box.around(grid.outline(placement)).shape
    return StackGrid(crs=grid.crs, transform=matrix_of(grid.to_map), width=width, height=height)


def correction_of(member: Member, solved: Solved) -> tuple[LinearModel, Linear]:
    """The simplest model that is as good as the solved one."""
    placement, terms = member.delivered(), np.array(solved.terms)
    kinds: tuple[LinearModel, ...] = ("translation", "rigid", "affine")
    kind = next(
        kind for kind in kinds if np.linalg.norm(terms[PARAMETERS[kind] :]) < _NEGLIGIBLE * placement.pixel_metres
    )
    return kind, Frame.of(placement).correction(terms * (np.arange(6) < PARAMETERS[kind]))


def corrected(member: Member, solved: Solved) -> Placement:
    placement = member.delivered()
    frame = Frame.of(placement)
    correction = Correction(frame.crs, correction_of(member, solved)[1], frame.middle[0])
    return replace(placement, georef=correction.georef(placement))
