"""Register plain images with no options, beside OpenCV's SIFT with a MAGSAC homography."""

import argparse
import tempfile
from pathlib import Path

import cv2
import numpy as np

import rs_covgmm
from benchmarks.pairs import add_folders, find_pairs, print_table


def by_sift(pair, points):
    images = (
        cv2.normalize(pair.image(role), None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U) for role in ("target", "reference")
    )
    (moving, described), (fixed, known) = (cv2.SIFT_create().detectAndCompute(image, None) for image in images)
    distinct = [
        best for best, second in cv2.BFMatcher().knnMatch(described, known, 2) if best.distance < 0.8 * second.distance
    ]
    ends = np.array([(moving[each.queryIdx].pt, fixed[each.trainIdx].pt) for each in distinct])
    return (
        cv2.perspectiveTransform(points[None] - 0.5, cv2.findHomography(ends[:, 0], ends[:, 1], cv2.USAC_MAGSAC, 3)[0])[
            0
        ]
        + 0.5
    )


def by_us(pair, points):
    result = rs_covgmm.register(*(next(pair.folder.glob(f"{role}.*")) for role in ("reference", "target")), workers=1)
    if not result.registered:
        return np.full(points.shape, np.nan), result.reason, 0
    record = result.to_dict()
    assumed = np.reshape(record["assumed_transform"], (2, 3))
    placed = result.transform(points @ assumed[:, :2].T + assumed[:, 2], force=True)  # SIFT gets every point too
    return placed, record["model"]["kind"], record["valid"]["share"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_folders(parser)
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for pair in find_pairs(parser.parse_args().folders, Path(scratch)):
            points, true = pair.points()
            ours, model, valid = by_us(pair, points)
            errors = (np.sqrt(((found - true) ** 2).sum(axis=1).mean()) for found in (ours, by_sift(pair, points)))
            rows.append([pair.folder.name, model, f"{valid:.0%}", *(f"{error:.2f}" for error in errors)])
    print_table(["Pair", "Model", "Valid", "RMS error, px", "SIFT"], rows)


if __name__ == "__main__":
    main()
