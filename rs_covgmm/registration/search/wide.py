"""Search the whole reference, for a target that is far off, rotated or unplaced."""

from itertools import chain

from rs_covgmm.parallel.runner import Runner
from rs_covgmm.raster.source import open_reader
from rs_covgmm.registration.plan import Pair
from rs_covgmm.registration.search.frames import search_by_frames
from rs_covgmm.registration.search.overview import Overviews
from rs_covgmm.registration.search.search_result import SearchResult, best_of
from rs_covgmm.registration.search.sweep import search_by_sweep
from rs_covgmm.registration.search.verify import Verifier


def search_wide(pair: Pair, overviews: Overviews, runner: Runner) -> SearchResult | None:
    """The likeliest transform, whether or not it is a match. It stops at the first that is beyond doubt.

    Frames come before the sweep, which fits only a band of a tilted photograph that has been taken for SAR.
    """
    best = None
    with open_reader(pair.references, pair.grid) as reference, open_reader([pair.target], pair.grid) as target:
        verifier = Verifier(pair, overviews, reference, target)
        for found in chain(search_by_frames(verifier, runner), search_by_sweep(verifier, runner)):
            best = best_of([best, found])
            if best and best.is_beyond_doubt:
                break
    return best
