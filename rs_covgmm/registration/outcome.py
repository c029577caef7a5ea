"""What registering a pair comes to, inside the package. ``rs_covgmm.Result`` is its public face."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

from rs_covgmm.errors import CovgmmWarning
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.record import Finished, Record
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.registration.pictures import take_thumbnail
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.verdict.review import as_proposed
from rs_covgmm.report.comparison import Pictures
from rs_covgmm.report.page import report_html
from rs_covgmm.report.thumbnail import thumbnail_image


class Target(Protocol):
    """The image that a result corrects. A stored result opens it only when one of these is asked for."""

    @property
    def scene(self) -> Scene: ...

    @property
    def placement(self) -> Placement:
        """Where the model takes it to lie before the correction."""


@dataclass(frozen=True, eq=False)
class Registration:
    """A correction or a rejection, with all that it takes to write one."""

    record: Finished
    matches: MatchTable
    target: Target
    take_pictures: Callable[[Record, MatchTable], Pictures]
    pair: Callable[[], Pair]
    other_inputs: tuple[str, ...] = ()
    """Files that it was made from, and that its record does not name."""
    is_forced: bool = False
    """Whether its images may have changed since they were matched."""

    def with_warnings(self, *warnings: CovgmmWarning) -> "Registration":
        """These are added after its own."""
        return replace(self, record=self.record.with_warnings(warnings))

    def thumbnail(self) -> bytes | None:
        """STEM.webp, if the images overlap."""
        shown = take_thumbnail(self.pair(), self.record, self.matches)
        evidence = self.record.evidence
        return thumbnail_image(shown, evidence.surface if evidence else None) if shown else None

    def report(self, index: str | None = None) -> str:
        """STEM.html. In a job, ``index`` is the relative address of its row on the review page."""
        proposed = as_proposed(self.record)
        pictures = self.take_pictures(proposed or self.record, self.matches)
        return report_html(self.record, proposed, self.matches, pictures, index)
