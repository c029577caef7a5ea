"""Where each date of a cube comes from: its scene, or the stored cube if that cannot be read any more."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from rs_covgmm.batch.cube.arrangement import Arrangement, Contribution, arrange
from rs_covgmm.batch.cube.earlier import EarlierCube, StoredPlane
from rs_covgmm.batch.cube.listing import Listing
from rs_covgmm.batch.cube.members import CubeMember
from rs_covgmm.batch.rows import Row
from rs_covgmm.storage.names import address_of
from rs_covgmm.writeback.lazy_resampling import LazyResampler


@dataclass(frozen=True)
class Sources:
    """Scenes are known here by their ``Listing.pixels``."""

    cube: Arrangement
    listings: list[Listing]
    members: Mapping[str, CubeMember]
    """The scenes that are read from their files."""
    carried: Mapping[tuple[str, int, int], StoredPlane]
    """The other scenes' planes, by their files and bands."""

    @classmethod
    def of(
        cls,
        out: Path,
        rows: Mapping[str, Row],
        members: Mapping[str, CubeMember],
        earlier: EarlierCube | None,
        is_cropped: bool,
    ) -> Self | None:
        """Find where each of a cube's dates comes from.

        ``rows`` and ``members`` are by their scenes' steps. None if no scene has a date to give.
        """
        stored = {(each.scene, each.result): each for each in earlier.description.listings} if earlier else {}
        known = {each.stamp: each for each in stored.values()}
        read = [known.get(member.stamp) or member.listing(name) for name, member in members.items()]
        kept = [
            _named(each, rows[name])
            for name, row in rows.items()
            if name not in members and (each := stored.get((name, row.result_id or "")))
        ]
        while read or kept:
            cube = arrange(address_of(out), [*read, *kept], is_cropped)
            wanted = dict.fromkeys(each.pixels for each in (*read, *kept))
            planes = {
                (each.pixels, plane.file, plane.band): earlier
                and earlier.plane(each.pixels, plane, cube.canvas, wanted)
                for each in kept
                for date in each.takes
                for plane in date.planes
            }
            if not (lost := {pixels for (pixels, _, _), plane in planes.items() if plane is None}):
                by_pixels = {each.pixels: member for each, member in zip(read, members.values(), strict=True)}
                return cls(cube, [*read, *kept], by_pixels, {part: plane for part, plane in planes.items() if plane})
            kept = [each for each in kept if each.pixels not in lost]
        return None

    def reader(self, part: Contribution) -> LazyResampler | StoredPlane:
        if member := self.members.get(part.pixels):
            return member.resampler(part.plane.file, self.cube.canvas)
        return self.carried[part.pixels, part.plane.file, part.plane.band]

    def left_out(self, rows: Mapping[str, Row]) -> dict[str, Row]:
        held = {each.scene for each in self.listings}
        return {name: row for name, row in rows.items() if name not in held}


def _named(listing: Listing, row: Row) -> Listing:
    """A stored listing under its scene's present name. Nothing is known of its place on a later reference."""
    facts: dict[str, Any] = {"scene": row.scene}
    if row.has_lost_reference:
        facts |= {"placed": "on an earlier reference", "uncertainty_m": None, "relative_m": None}
    return replace(listing, takes=tuple(replace(each, facts=replace(each.facts, **facts)) for each in listing.takes))
