"""What a job asks to be written for each scene."""

from dataclasses import dataclass
from functools import cached_property

from rs_covgmm.batch.build.manifests import key_of
from rs_covgmm.settings import ApplySettings, DisplacementSettings


@dataclass(frozen=True, kw_only=True)
class Outputs:
    """Beyond a scene's result and its VRTs, which it always gets."""

    apply: ApplySettings | None = None
    displacement: DisplacementSettings | None = None
    report: bool = True
    mosaic: bool = False
    is_audit: bool = False
    """Whether it gets no files at all."""

    @property
    def in_place(self) -> bool:
        return bool(self.apply and self.apply.in_place)

    @property
    def needs_map(self) -> bool:
        """Whether a non-rigid VRT has to come with a resampled copy. Not if the job makes one anyway."""
        return not (self.apply and self.apply.resample)

    @cached_property
    def key(self) -> str:
        """Settings at their defaults add nothing, so that new ones can come."""
        tables = (self.apply, self.displacement)
        chosen = [each and {name: value for name, value in vars(each).items() if value} for each in tables]
        return key_of(chosen, self.report, self.mosaic, self.is_audit)
