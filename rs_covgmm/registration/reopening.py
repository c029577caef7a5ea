"""Open a stored result again, and plan its pair as it was."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.correction import Correction, assumed_placement
from rs_covgmm.formats.geopackage import read_geopackage
from rs_covgmm.formats.match_table import MatchTable
from rs_covgmm.formats.reading import read_record
from rs_covgmm.formats.record import Finished, InputRecord, Record
from rs_covgmm.geometry.georef import Georef
from rs_covgmm.geometry.grid import Box, Grid
from rs_covgmm.geometry.placement import Placement
from rs_covgmm.geometry.resample import empty
from rs_covgmm.inputs.memory import IN_MEMORY
from rs_covgmm.inputs.opening import open_scene, open_scene_or_vectors
from rs_covgmm.inputs.scene import Scene
from rs_covgmm.parallel.runner import open_runner
from rs_covgmm.registration.layout import lay_out
from rs_covgmm.registration.outcome import Registration
from rs_covgmm.registration.pictures import take_pictures
from rs_covgmm.registration.plan import Pair, plan_pair
from rs_covgmm.registration.relief.terrain import terrain_model_for
from rs_covgmm.registration.search.overview import read_overviews
from rs_covgmm.registration.terrain_model import TerrainModel
from rs_covgmm.registration.verdict.rejections import judge_footprints
from rs_covgmm.report.comparison import Comparison, Pictures
from rs_covgmm.settings import Settings
from rs_covgmm.storage.buckets import exists
from rs_covgmm.storage.environment import signing
from rs_covgmm.storage.names import is_local, local_file
from rs_covgmm.transforms.linear import Linear
from rs_covgmm.writeback.gate import Gate


@dataclass(frozen=True)
class Reopened:
    """A stored result's inputs, which are opened only when something needs them."""

    path: Path
    record: Finished
    force: bool = False
    in_memory: Mapping[str, Scene] = field(default_factory=dict)
    """The images that have no file to be opened from, by their names."""

    @property
    def gate(self) -> Gate:
        return Gate(self.record, self.force)

    @cached_property
    def scene(self) -> Scene:
        with signing(self.record.settings.get("sign")):
            return self.in_memory.get(self.record.target.path) or open_scene(self.record.target.path)

    @property
    def placement(self) -> Placement:
        return assumed_placement(self.record, self.gate.measured_placement(self.scene))

    @cached_property
    def settings(self) -> Settings:
        try:
            return Settings(**self.record.settings)
        except (KeyError, TypeError, CovgmmError) as error:
            raise CovgmmError(f"{self.path}: its settings are damaged ({error}); register the pair again") from None

    def pair(self) -> tuple[Pair, TerrainModel]:
        """The pair and its terrain model, as they were when the result was made.

        Refuses images that have changed since.
        """
        record, settings = self.record, self.settings
        settings = replace(settings, model="auto" if record.terrain else "affine") if settings.dem else settings
        reference_placements = [_as_adjusted(each) for each in record.references if record.series and each.transform]
        self.gate.check_target(self.scene)
        initial = self.gate.measured_placement(self.scene)
        references = [self.in_memory.get(each.path) or open_scene_or_vectors(each.path) for each in record.references]
        for recorded, reference in zip(record.references, references, strict=True):
            self.gate.check_reference(recorded, reference)
        terrain_model, layout = terrain_model_for(
            lay_out(references, self.scene, settings, initial, reference_placements)
        )
        pair = plan_pair(layout, layout.modes[0])
        return _as_recorded(
            pair, record
        ) if record.evidence and record.evidence.found_by != "near" else pair, terrain_model

    def registration(self, table: MatchTable) -> Registration:
        return Registration(self.record, table, self, self.pictures, lambda: self.pair()[0])

    def pictures(self, record: Record, table: MatchTable) -> Pictures:
        """Blank if a reference has gone, as one that was in memory does."""
        stored = [each.path for each in record.references if each.path not in self.in_memory]
        if any(
            name.startswith(IN_MEMORY) or (is_local(name) and not os.path.exists(local_file(name) or ""))
            for name in stored
        ):
            return Pictures(Comparison(empty((1, 1)), empty((1, 1)), None), [])
        with signing(self.settings.sign), open_runner(None, None, None) as runner:
            pair, _ = self.pair()
            return take_pictures(pair, None if judge_footprints(pair) else read_overviews(pair, runner), record, table)


def load(path: Path) -> Registration:
    """Load a registration from STEM.json or STEM.gpkg. The matches are the GeoPackage's, if it is there."""
    layers = path.with_suffix(".gpkg")
    record, table = read_geopackage(layers) if path == layers else (read_record(path), MatchTable.empty())
    if path != layers and exists(layers):
        table = read_geopackage(layers)[1]
    return Reopened(path, record).registration(table)


def _as_adjusted(partner: InputRecord) -> Placement:
    return Placement(Georef(partner.crs, partner.transform), partner.width, partner.height)


def _as_recorded(pair: Pair, record: Record) -> Pair:
    """A wide search may have mirrored the target, changed the grid, and found it far from where it claims to lie."""
    grid, correction = Grid(record.crs, Linear.from_matrix(record.grid.transform)), Correction.of(record)
    searched = Box.around(np.concatenate([grid.outline(each.placement) for each in pair.references]))
    placement = assumed_placement(record, pair.initial)
    return pair.placed(
        placement, grid, lambda points: grid.from_crs(correction.warp(grid.to_map(points)), grid.crs), searched
    )
