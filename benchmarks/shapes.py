"""What do the shape blocks, the detector and the speckle filter contribute to ``register``?"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

import rs_covgmm
from benchmarks.pairs import add_folders, find_pairs, print_table, write_image
from rs_covgmm.registration.estimation import mixture
from rs_covgmm.simulate.scenes import GROUND
from rs_covgmm.transforms.linear import Linear, similarity

VARIANTS = {
    "default": {},
    "centres only": {},
    "Hessian-affine": {"detector": "hessian-affine"},
    "no speckle filter": {"speckle_filter": "none"},
}


def measure(seed, pair):
    """For each variant: the RMS error at the truth's points, in reference pixels, and the number of matches."""
    rng, (target, reference) = np.random.default_rng(seed), pair.points()
    middle, to_map = reference.mean(axis=0), Linear.from_matrix(GROUND)
    wrong = Linear.about(similarity(rng.uniform(-0.02, 0.02)), middle, middle + rng.uniform(-20, 20, 2)) @ pair.affine()
    figures, model = [], "nonrigid" if np.std(pair.affine()(target) - reference) > 3 else "affine"
    with tempfile.TemporaryDirectory() as scratch:
        paths = write_image(Path(scratch, "a.tif"), pair.image("reference")), Path(scratch, "b.tif")
        write_image(paths[1], pair.image("target"), wrong)
        for name, settings in VARIANTS.items():
            with patch.object(mixture, "BLOCKS", np.array([name != "centres only"] * 2 + [True])):
                result = rs_covgmm.register(*paths, model=model, workers=1, **settings)
            if not result.registered:
                figures.append((np.nan, np.nan))
                continue
            errors = to_map.inverse()(result.transform(to_map(wrong(target)), force=True)) - reference
            figures.append((np.sqrt((errors**2).sum(axis=1).mean()), result.to_dict()["accuracy"]["matches"]))
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_folders(parser)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(options.jobs) as pool:
        pairs = find_pairs(options.folders, Path(scratch))
        figures = np.array(list(pool.map(partial(measure, options.seed), pairs)))
    groups, rows = np.array([pair.group for pair in pairs]), []
    for group in dict.fromkeys(groups):
        own = figures[groups == group]
        shared = own[np.isfinite(own).all(axis=(1, 2))]
        registered = np.isfinite(own[:, :, 0]).sum(axis=0)
        cells = (
            f"{error:.2f} px, {count}" for error, count in zip(shared[:, :, 0].mean(axis=0), registered, strict=True)
        )
        rows.append([f"{group} ({len(own)})", *cells])
    print_table(["Mean error, pairs registered", *VARIANTS], rows)


if __name__ == "__main__":
    main()
