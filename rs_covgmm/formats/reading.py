"""Read a STEM.json of any released version."""

from pathlib import Path

from rs_covgmm.errors import CovgmmError
from rs_covgmm.formats.migrations import migrated_result
from rs_covgmm.formats.record import FORMAT_VERSION, Finished, Record, Registered, Rejected
from rs_covgmm.formats.stored import from_json, read_bytes


def parse_record(text: str | bytes, name: object) -> Finished:
    remedy = "give the STEM.json that `register` wrote"
    record = from_json(Record, text, name, FORMAT_VERSION, "a result", remedy)
    if record.model and record.offset and record.accuracy and (record.valid or record.format_version <= 3):
        return migrated_result(Registered(**vars(record)))
    if record.reason and not record.model:
        return migrated_result(Rejected(**vars(record)))
    raise CovgmmError(f"{name}: is not a result (it has neither a correction's figures nor a reason); {remedy}")


def read_record(path: Path) -> Finished:
    return parse_record(read_bytes(path), path)


def stored_files(path: Path) -> list[str]:
    """A result's JSON and GeoPackage, given either. Whatever uses the result must replace neither."""
    suffixes = (".json", ".gpkg")
    return [str(path.absolute().with_suffix(suffix)) for suffix in suffixes if path.suffix in suffixes]
