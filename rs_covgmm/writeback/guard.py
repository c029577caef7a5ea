"""Outputs never replace inputs, nor anything else unless asked to."""

from pathlib import Path

from rs_covgmm.errors import CovgmmError
from rs_covgmm.results.record import Record
from rs_covgmm.storage.atomic import check_free
from rs_covgmm.storage.names import local_file


def inputs_of(record: Record) -> list[str]:
    return [path for each in (record.target, *record.references) for path in (each.path, *each.masks)]


def check_outputs(paths: list[Path], inputs: list[str], overwrite: bool) -> None:
    """Refuse outputs that collide with each other, with an input, or with what exists."""
    taken = {Path(file).resolve() for name in inputs if (file := local_file(name))}
    for index, path in enumerate(paths):
        if any(path.resolve() in (name, *name.parents) for name in taken):
            raise CovgmmError(f"{path}: is an input, and inputs are never replaced; choose another --out")
        if path in paths[:index]:
            raise CovgmmError(f"{path}: two rasters would both be written here; apply them to different folders")
    check_free(paths, overwrite)
