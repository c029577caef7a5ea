"""``rs-covgmm register``."""

from dataclasses import fields
from typing import Annotated

from typer import Argument, Option

from rs_covgmm.cli import terminal
from rs_covgmm.cli.progress import progress_bar
from rs_covgmm.settings import (
    Detector,
    Kind,
    Model,
    Radiometry,
    Search,
    Settings,
    SignerName,
    SpeckleFilter,
    ancillary_of,
)

_WHERE = "Where to match"
_SEARCH = "How to search and match"
_VALUES = "What the pixels mean"

Band = Annotated[
    str | None, Option(metavar="BAND", help="A number or a name.  [default: a mean of bands]", rich_help_panel=_VALUES)
]
_Kind = Annotated[Kind, Option(help="Overrides what tags, name and statistics suggest.", rich_help_panel=_VALUES)]
_Radiometry = Annotated[Radiometry, Option(help="What SAR values are.", rich_help_panel=_VALUES)]
_Nodata = Annotated[
    float | None, Option(metavar="VALUE", help="A fill value, instead of a guess.", rich_help_panel=_VALUES)
]
Masks = Annotated[
    list[str] | None,
    Option(
        metavar="FILE",
        help="Leave out polygons, non-zero pixels, or cloud by SCL, QA_PIXEL or UDM2. Repeatable.",
        rich_help_panel=_WHERE,
    ),
]
MaxShift = Annotated[
    str | None, Option(metavar="500m|50px", help="The farthest that the target may be off.  [default: no limit]")
]
Dem = Annotated[
    list[str] | None,
    Option(metavar="FILE", help="Heights, for relief: a file, a folder, STAC, or copernicus. Repeatable."),
]
Stable = Annotated[str | None, Option(metavar="FILE", help=terminal.STABLE, rich_help_panel=_WHERE)]
_Classes = Annotated[str | None, Option(metavar="N,N", help="The mask's values to leave out.", rich_help_panel=_WHERE)]
_Bits = Annotated[
    str | None, Option(metavar="N,N", help="The mask's bits to leave out, from 0.", rich_help_panel=_WHERE)
]


def register(
    references: Annotated[
        list[str],
        Argument(
            metavar="REFERENCE...",
            help="What is trusted: rasters, a product, a folder, a pattern, a basemap or a vector file.",
        ),
    ],
    target: Annotated[str, Argument(metavar="TARGET", help="The raster or product to correct. It is never changed.")],
    out: terminal.Out,
    model: Annotated[
        Model, Option(help="auto takes the simplest that the matches fix. rigid includes a scale.")
    ] = Settings.model,
    max_shift: MaxShift = None,
    dem: Dem = None,
    per_layer: Annotated[
        bool, Option("--per-layer", help="Give each band or date of the target its own correction.")
    ] = False,
    overwrite: terminal.Overwrite = False,
    stable: Stable = None,
    site: Annotated[
        str | None,
        Option(metavar="FILE|W,S,E,N", help="Read and match only round this place.", rich_help_panel=_WHERE),
    ] = None,
    reference_mask: Masks = None,
    target_mask: Masks = None,
    reference_mask_classes: _Classes = None,
    target_mask_classes: _Classes = None,
    reference_mask_bits: _Bits = None,
    target_mask_bits: _Bits = None,
    reference_band: Band = None,
    target_band: Band = None,
    reference_kind: _Kind = Settings.reference_kind,
    target_kind: _Kind = Settings.target_kind,
    reference_radiometry: _Radiometry = Settings.reference_radiometry,
    target_radiometry: _Radiometry = Settings.target_radiometry,
    reference_nodata: _Nodata = None,
    target_nodata: _Nodata = None,
    looks: Annotated[
        float | None, Option(metavar="N", help="Of SAR images.  [default: estimated]", rich_help_panel=_VALUES)
    ] = None,
    search: Annotated[
        Search,
        Option(
            help="local stays near the stated place; global tries any place and rotation; auto tries near, then wider.",
            rich_help_panel=_SEARCH,
        ),
    ] = Settings.search,
    height: Annotated[
        float | None,
        Option(metavar="METRES", help="Of the ground above the ellipsoid, for RPCs.", rich_help_panel=_SEARCH),
    ] = None,
    detector: Annotated[
        Detector, Option(help="Difference of Gaussians, or Hessian-affine.", rich_help_panel=_SEARCH)
    ] = Settings.detector,
    learnt_field: Annotated[
        bool,
        Option(help="Use a trained network where optical and SAR have little in common.", rich_help_panel=_SEARCH),
    ] = Settings.learnt_field,
    speckle_filter: Annotated[
        SpeckleFilter, Option(help="For SAR images.", rich_help_panel=_SEARCH)
    ] = Settings.speckle_filter,
    tile_size: Annotated[
        int, Option(metavar="PX", help="The longest side of a tile.", rich_help_panel=_SEARCH)
    ] = Settings.tile_size,
    every_tile: Annotated[
        bool, Option("--every-tile", help="Read all of a large remote scene, not a sample.", rich_help_panel=_SEARCH)
    ] = False,
    sign: Annotated[
        SignerName | None, Option(help="Sign each address as it is read.", rich_help_panel=terminal.RUNNING)
    ] = None,
    workers: terminal.Workers = None,
    scheduler: terminal.Scheduler = None,
    report: terminal.Report = True,
    write_points: terminal.WritePoints = False,
    as_json: terminal.Json = False,
) -> None:
    """Estimate a target's correction, judge it, and write it.

    Writes STEM.vrt (the corrected target), STEM.json, STEM.gpkg and STEM.html, named after the target.
    """
    given = locals()
    settings = Settings(**{each.name: given[each.name] for each in fields(Settings) if given[each.name] is not None})
    with progress_bar() as progress:
        from rs_covgmm.api import pairs
        from rs_covgmm.inputs.naming import stem
        from rs_covgmm.registration.writing import result_paths
        from rs_covgmm.result import registration_of
        from rs_covgmm.storage.atomic import check_writable
        from rs_covgmm.storage.guard import Guard
        from rs_covgmm.storage.names import full_name
        from rs_covgmm.storage.stores import store_at

        inputs = [*references, target, *ancillary_of(settings, "reference", "target")]
        with store_at(out).standing_in([stem(full_name(target))]) as folder:
            Guard(overwrite, [*map(full_name, inputs)]).check([*result_paths(target, folder, write_points).values()])
            check_writable(folder)
        result = pairs.register(references, target, settings, progress=progress)
        progress("Writing", 0, 1)
        written = result.write(out, overwrite=overwrite, report=report, write_points=write_points)
    terminal.show_result(registration_of(result).record, written, as_json)
