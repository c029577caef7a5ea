"""Turn a member's place in a series into a result like any other.

Its best pair gives the matches and the pictures, with the partner where that now lies. The model is the series' own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rs_covgmm._types import Array
from rs_covgmm.errors import CovgmmWarning
from rs_covgmm.formats.correction import Correction
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import Finished, Registered, SeriesRecord, StackGrid
from rs_covgmm.geometry.georef import matrix_of
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import Placement, best_affine
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.raster.source import place
from rs_covgmm.registration.outcome import Registration
from rs_covgmm.registration.references import open_reference
from rs_covgmm.registration.reopening import Reopened
from rs_covgmm.registration.verdict.final_fit import impose
from rs_covgmm.series.links import Frame, Member, match, rms_shift
from rs_covgmm.series.solving import Solved
from rs_covgmm.storage.addresses import public
from rs_covgmm.transforms.linear import PARAMETERS, Linear, LinearModel

_NEGLIGIBLE = 0.1  # pixels at a member's edge: a smaller rotation or shear is not worth a rotated geotransform
_OUTVOTED = CovgmmWarning("series", "Its own match with the reference disagrees with the series, and was dropped.")
_APART = CovgmmWarning("series", "Nothing ties its group to the other scenes, so it is held at its own median place.")


@dataclass(frozen=True)
class Delivery:
    member: Member
    solved: Solved
    partners: Sequence[tuple[Member, Solved] | None]
    """None stands for the references."""
    source: str | None = None
    """The name under which its pair with the first of them is stored. Without that, it is matched once more."""
    is_block: bool = True
    """If not, a result from its pair with the references has their grid, as that of a plain job does."""

    @property
    def partner_names(self) -> list[str]:
        return [partner[0].name for partner in self.partners if partner]

    def registration(self, load: Callable[[str], tuple[Finished, MatchTable] | None] = lambda _: None) -> Registration:
        stored = load(self.source) if self.source else None
        found = self._from_pair(*stored) if stored else self._matched()
        solved, (kind, correction) = self.solved, correction_of(self.member, self.solved)
        record, table = impose(
            found.record, found.matches, kind, correction, solved.uncertainty_px, self._is_significant(found.record)
        )
        stack = StackGrid(**solved.stack) if solved.stack and not self.member.references else stack_of(self.member)
        series = SeriesRecord(
            pairs=solved.pairs,
            dropped=solved.dropped,
            closure_px=solved.closure_px,
            stack=stack if self.is_block or self.partners[0] else None,
            in_cube=matrix_of(correction_of(self.member, replace(solved, terms=self._own_terms.tolist()))[1])
            if solved.common
            else None,
            inherited_px=record.accuracy.budget_px.reference,
        )
        accuracy = replace(record.accuracy, relative_m=solved.relative_m)
        record = replace(record, series=series, accuracy=accuracy)
        found = (
            replace(found.target, record=record).registration(table)
            if isinstance(found.target, Reopened)
            else replace(found, record=record, matches=table)
        )
        if solved.apart:
            found = found.with_warnings(_APART)
        return found.with_warnings(_OUTVOTED) if solved.outvoted else found

    @property
    def _own_terms(self) -> Array:
        """The member's correction, without what a cube leaves out of all its neighbours'."""
        return np.subtract(self.solved.terms, self.solved.common or 0.0)

    def _is_significant(self, pair: Finished) -> bool:
        """Dates are known better against each other than against the reference, and have to stay together."""
        pixel = pair.grid.pixel_m or self.member.delivered().pixel_metres
        return rms_shift(self._own_terms) > min(self.solved.uncertainty_px * pixel, self.solved.relative_m or np.inf)

    def _matched(self) -> Registration:
        for partner in self.partners:
            found = match(self.member, partner[0], corrected(*partner)) if partner else match(self.member, None)
            if isinstance(found.record, Registered):
                break
        return found

    def _from_pair(self, record: Finished, table: MatchTable) -> Registration:
        """A pair that was measured against its partner as delivered, under the names that the two have now."""
        images, partner = {public(self.member.name): self.member.scene}, self.partners[0]
        record = replace(record, target=replace(record.target, path=public(self.member.name)))
        if partner:
            placement, moving = corrected(*partner), _as_correction(*partner)
            marks = np.array(record.footprint)
            move = best_affine(marks, moving.forward(marks, record.crs))[0]
            where = {"path": public(partner[0].name), "transform": placement.georef.transform}
            tiles = (
                replace(each, matrix=each.matrix and matrix_of(move @ Linear.from_matrix(each.matrix)))
                for each in record.tiles
            )
            record = replace(record, references=(replace(record.references[0], **where),), tiles=tuple(tiles))  # type: ignore[arg-type]
            table, images[public(partner[0].name)] = replace(table, reference=move(table.reference)), partner[0].scene
        return Reopened(Path(self.member.name), record, in_memory=images).registration(table)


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
    return replace(placement, georef=_as_correction(member, solved).georef(placement))


def _as_correction(member: Member, solved: Solved) -> Correction:
    frame = Frame.of(member.delivered())
    return Correction(frame.crs, correction_of(member, solved)[1], frame.middle[0])
