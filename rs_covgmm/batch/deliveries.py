"""Notice a new delivery on a server, without reading its pixels wherever the server allows that."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

from rs_covgmm.batch.ledger import Ledger, storable
from rs_covgmm.errors import CovgmmError, redact
from rs_covgmm.inputs.basemaps import is_basemap
from rs_covgmm.inputs.identity import PixelSample
from rs_covgmm.inputs.listings import Listings
from rs_covgmm.inputs.opening import open_scene
from rs_covgmm.inputs.stac_pages import is_search
from rs_covgmm.inputs.vectors.vector_files import is_vector
from rs_covgmm.parallel.tasks import run_here
from rs_covgmm.storage.environment import gdal_options
from rs_covgmm.storage.names import export_parts, is_remote, with_options
from rs_covgmm.storage.underlying_files import members
from rs_covgmm.storage.versions import forget_downloads, served_version

_AT_ONCE = 16  # requests, which are all waiting
_PATIENCE = 20  # seconds for one


def served_versions(
    names: Iterable[str], ledger: Ledger, listings: Listings, time_limit: float = _PATIENCE
) -> dict[str, str]:
    """For each input that is on a server, or leads to files on one: which version of those the server holds.

    What has been listed is not asked for again. A server that does not answer is taken to hold what it last did.
    """
    behind = {name: [each for each in (name, *members(name)) if _is_served(each)] for name in dict.fromkeys(names)}
    asked = list(dict.fromkeys(each for served in behind.values() for each in served))
    if not asked:
        return {}
    answers = listings.versions(asked)
    unlisted = [name for name in asked if name not in answers or name.lower().endswith(".vrt")]
    impatient = {"GDAL_HTTP_MAX_RETRY": "0", "GDAL_HTTP_TIMEOUT": str(round(min(max(time_limit, 1), _PATIENCE)))}
    ask = partial(run_here, options=gdal_options(secrets=True) | impatient)
    with ThreadPoolExecutor(_AT_ONCE) as threads:
        answers |= zip(unlisted, threads.map(ask, [partial(_version, name) for name in unlisted]), strict=True)
    keys = {name: storable(redact(name)) for name in asked}
    known = ledger.versions({keys[name]: version for name, version in answers.items() if version})
    versions = {name: answers[name] or known.get(keys[name], "") for name in asked}
    return {name: ",".join(versions[each] for each in served) for name, served in behind.items() if served}


def _is_served(name: str) -> bool:
    return is_remote(name) and not (is_basemap(name) or is_search(name) or export_parts(name))


def _version(name: str) -> str | None:
    """By its pixels, if the server states no version, or if it is a VRT, whose own says nothing of its sources."""
    with suppress(CovgmmError):
        stated = served_version(with_options(name).source)
        if stated is None or is_vector(redact(name)) or (stated and not redact(name).lower().endswith(".vrt")):
            return stated
        forget_downloads([name])
        scene = open_scene(name)
        forget_downloads(scene.files[1:])
        return f"{PixelSample.of(scene).digest} {scene.georef.digest}"
    return None
