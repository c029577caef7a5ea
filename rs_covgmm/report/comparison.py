"""The pixels that a report shows."""

from dataclasses import dataclass, field

from rs_covgmm._types import Image
from rs_covgmm.transforms.linear import Linear


@dataclass(frozen=True)
class Comparison:
    """The target, and the reference over the same ground before and after the correction."""

    target: Image
    before: Image
    after: Image | None
    to_grid: Linear = field(default_factory=Linear.identity)


@dataclass(frozen=True)
class Pictures:
    """The whole target, and some parts of it at full resolution."""

    whole: Comparison
    chips: list[Comparison]
