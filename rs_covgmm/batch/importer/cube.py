"""Take over a cube of release 2.0, so that its dates outlast their scenes."""

import json
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from pydantic import TypeAdapter

from rs_covgmm.batch.build.checksums import checksum_of
from rs_covgmm.batch.build.manifests import File, Manifest, key_of
from rs_covgmm.batch.cube.arrangement import arrange
from rs_covgmm.batch.cube.earlier import (
    CUBE_NAME,
    DATES,
    DESCRIPTION,
    Description,
    read_description,
    stack_grid,
    stored_variable,
)
from rs_covgmm.batch.cube.listing import CubeDate, Listing, Plane
from rs_covgmm.batch.importer.old_ledger import OldLedger
from rs_covgmm.batch.rows import Row
from rs_covgmm.batch.state import JobState
from rs_covgmm.errors import CovgmmError
from rs_covgmm.inputs.measures import measure_of, source_of
from rs_covgmm.inputs.scene import Layer
from rs_covgmm.storage.names import parts_of


def take_over_cube(state: JobState, old: OldLedger, scenes: Mapping[str, tuple[str, Row]]) -> None:
    """Give an earlier release's cube a manifest and today's description.

    ``scenes`` has each one's step and row, by its old key. A cube that cannot be understood is only made anew.
    """
    store, description = state.store, read_description(state.store)
    stored = json.loads(store.read(DESCRIPTION) or b"{}")
    with suppress(CovgmmError, KeyError, IndexError, ValueError):
        description = description or _described(stored, scenes, list(store.below(CUBE_NAME)))
        store.put(DESCRIPTION, description.encoded())
    files = {}
    for name, stamp in store.below(CUBE_NAME).items():
        _, variable, *chunk = name.split("/")
        if name.endswith(".aux.xml") or (stored.get("entries") and variable not in stored["entries"]):
            continue
        known = description and description.variables.get(variable)
        part = known.run_key(variable, int(chunk[0].partition(".")[0])) if known and chunk[0][0].isdecimal() else ""
        with store.fetched(name) as path:
            files[name] = File(checksum_of(path), stamp, part, name != DESCRIPTION and old.is_edited(name, path))
    holds = {step: row.result_id for step, row in scenes.values()}
    state.reconciler.amend(Manifest(name="cube", key="", out=str(state.out), files=files, row={"holds": holds}))


def _described(
    stored: dict[str, list[dict[str, object]]], scenes: Mapping[str, tuple[str, Row]], files: list[str]
) -> Description:
    listings = []
    for each in stored["listings"]:
        listing = TypeAdapter(Listing).validate_python({"scene": "", "result": "", "pixels": ""} | each)
        step, row = scenes[listing.takes[0].facts.scene]
        listing = replace(listing, takes=tuple(_with_measures(date, row.target) for date in listing.takes))
        listings.append(replace(listing, scene=step, result=row.result_id or "", pixels=key_of(step, row.pixels)))
    cube, variables = arrange(CUBE_NAME, listings, is_cropped=False), {}
    counts = Counter(tuple(name.replace(".", "/").split("/")[2:4]) for name in files)
    for name, variable in cube.variables.items():
        runs = range(-(-len(stored["planes"][name]) // DATES))  # type: ignore[call-overload]
        own = stored_variable(cube, variable, "as imported", lambda _: False)
        variables[name] = replace(own, chunks=[counts[name, str(run)] for run in runs])
    return Description(grid=stack_grid(cube.canvas), resample="bilinear", listings=listings, variables=variables)


def _with_measures(date: CubeDate, target: str) -> CubeDate:
    """Release 2.0 did not list what its planes measure. Their scene's name and platform tell that again."""
    texts = [date.facts.platform, *parts_of(target)[::-1]]

    def known(plane: Plane) -> Plane:
        facts = {key: getattr(plane, key) for key in ("name", "common_name", "quantity", "dtype", "scale", "offset")}
        layer = Layer(file="", shape=(0, 0), role="flags" if plane.is_coded else "measurement", **facts)
        return replace(plane, measure=measure_of(layer, texts), source=source_of(layer, texts, date.time))

    return replace(date, planes=tuple(map(known, date.planes)))
