"""Why a pair is rejected, and what to try."""

from typing import Literal

Reason = Literal[
    "no_overlap",
    "small_overlap",
    "no_data",
    "no_texture",
    "no_match",
    "ambiguous",
    "few_matches",
    "poor_fit",
    "uncertain",
    "too_far",
    "untied",
    "layers_apart",
    "by_review",
]

REMEDIES: dict[Reason, str] = {
    "no_overlap": "Choose a reference that covers the target. If the target is far off, use --search global.",
    "small_overlap": "Choose a reference that covers more of the target, or one with finer pixels.",
    "no_data": "Check the nodata values, the band, and that masks are non-zero only where pixels are to be left out.",
    "no_texture": "Choose images that share some land: water and speckle alone cannot be matched.",
    "no_match": "Try another band or reference; a --dem, for SAR in hills; or --search global, if it may be far off.",
    "ambiguous": "The ground repeats, is one straight edge or is hilly. Give larger images, --max-shift or --dem.",
    "few_matches": "Mask clouds and water, try another band, or add matches in a GIS and run refit.",
    "poor_fit": "In hills, give a --dem; where ground has moved, --stable. Or try a richer --model, or edit and refit.",
    "uncertain": "Crop the target to the ground that matches, give a simpler --model, or add matches and run refit.",
    "untied": "Add a scene or a reference that matches both this group and the rest.",
    "layers_apart": "Give it a CRS and at most an affine model, with no DEM; or save each band or date by itself.",
    "by_review": "To take that back, run review with --reset.",
    "too_far": "Raise --max-shift, if the target can be that far off.",
}
