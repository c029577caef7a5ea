"""How each method sets up the one EM loop."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rs_covgmm._types import Array, Frames
from rs_covgmm.gmm.consensus import agreed_starts
from rs_covgmm.gmm.descriptors import BestMatches, weighed_mixture
from rs_covgmm.gmm.em import CONFIDENT, Mixture, MixtureFit, run_em
from rs_covgmm.gmm.expectation import AllPairs, ListedPairs, Pairing
from rs_covgmm.gmm.families import PAPERS, FrameModel, Tuning, family_of, spline_family
from rs_covgmm.gmm.kernel import KernelFamily
from rs_covgmm.gmm.outliers import FINEST_SHAPE, counted_blocks, estimated_density, printed_density
from rs_covgmm.gmm.putative import fit_pairs
from rs_covgmm.gmm.votes import ballots, glance, largest_first, vote
from rs_covgmm.transforms.linear import PARAMETERS, Linear, LinearFamily, LinearModel, similarity, stretch
from rs_covgmm.transforms.projective import Projective, ProjectiveFamily
from rs_covgmm.transforms.spline import Spline
from rs_covgmm.transforms.warp import CENTRES_ONLY, Family, radius, sizes

_STARTS = 12
_TRIAL_FRAMES = 1000
_TRIAL_ITERATIONS = 25
_DECISIVE_GAIN = 100.0
_SHARP = 0.013  # of the set's radius
_AGREED_STARTS = 3
_FEWEST_FOR_PERSPECTIVE = 8  # pairs: twice what fixes a homography
_LOOSENING = (1, 1, 4)  # of the variances: an affine settles on the part that it fits, and the rest must come in reach
_LIKE_SHAPES = 0.5  # of a frame's size: true pairs' shapes differ by 0.1 to 0.3, and unrelated ones by 1.4
_MOST_PUTATIVE = 0.9  # Lowe's ratio, past which hardly a match is right


def _least_variances(reference: Frames) -> Array:
    """Floors that keep noise-free frames from driving a variance to zero."""
    shape = FINEST_SHAPE * (float(np.median(np.linalg.norm(reference[:, :, 0], axis=1))) or radius(reference))
    return np.array([shape, shape, 1e-5 * radius(reference)]) ** 2


def broad_variances(reference: Frames, moved: Frames) -> Array:
    """The paper's initial variances: half the mean squared distance over all pairs, by block."""
    gap = reference.mean(axis=0) - moved.mean(axis=0)
    return (reference.var(axis=0) + moved.var(axis=0) + gap**2).sum(axis=0) / 2


def _overlay(reference: Frames, target: Frames, model: FrameModel) -> Linear:
    """The identity, once both sets are normalised."""
    scale = 1.0 if model == "translation" else radius(reference) / radius(target)
    return Linear.about(scale * np.eye(2), target[:, :, 2].mean(axis=0), reference[:, :, 2].mean(axis=0))


def printed(
    pairing: Pairing, target: Frames, model: FrameModel, start: Linear | None, shapes: bool, tuning: Tuning = PAPERS
) -> MixtureFit[Any]:
    """The paper with its slips corrected or, without shapes and with a fixed outlier weight, CPD."""
    reference, blocks = pairing.reference, np.array([shapes, shapes, True])
    start = start or _overlay(reference, target, model)
    mixture = Mixture(
        pairing,
        blocks,
        printed_density(reference, blocks),
        _least_variances(reference),
        shapes and not tuning.outlier_weight,
    )
    variances, fit = (
        broad_variances(reference, start.move(target)),
        partial(run_em, mixture, outlier_weight=tuning.outlier_weight or 0.1),
    )
    if model == "nonrigid":
        family = KernelFamily(target, start, radius(reference), tuning)
        return fit(family, family.start, variances)
    if model == "projective":
        return fit(ProjectiveFamily(target), Projective(start, target[:, :, 2].mean(axis=0), np.zeros(2)), variances)
    return fit(LinearFamily(model, target, start), start, variances)


def covariant(
    pairing: Pairing,
    target: Frames,
    model: FrameModel,
    start: Linear | None,
    candidates: Array | None,
    best_matches: BestMatches | None = None,
    tuning: Tuning = PAPERS,
) -> MixtureFit[Any] | None:
    """Our default: a true outlier density and voted starts. None if no start does better than chance."""
    reference = pairing.reference
    blocks = counted_blocks(reference, target)
    mixture = Mixture(pairing, blocks, estimated_density(reference, blocks), _least_variances(reference))
    linear: LinearModel = "affine" if model in ("nonrigid", "projective") else model
    putative = best_matches.ranked[np.sort(best_matches.ratio) < _MOST_PUTATIVE] if best_matches else candidates
    if putative is not None and not start:
        centres = reference[putative[:, 0], :, 2], target[putative[:, 1], :, 2]
        if agreed := fit_pairs(*centres, model, np.ones(len(putative)), tuning):
            return _from_centres(mixture, target, model, putative, agreed, best_matches, tuning)
    if start:
        trials = _try_starts(mixture, target, linear, [(start, radius(reference) / 10)])
    elif candidates is not None:
        trials = _try_starts(mixture, target, linear, vote(reference, target, iter([candidates]), _STARTS))
    else:
        trials = _search(mixture, target, linear, best_matches)
    if not trials:
        return None
    best = max(trials, key=lambda trial: _evidence(trial, reference, linear))
    family = LinearFamily(linear, target, best.warp)
    mixture, weight = (
        replace(mixture, learn_outlier_weight=not tuning.outlier_weight),
        tuning.outlier_weight or best.outlier_weight,
    )
    found: MixtureFit[Any] = run_em(mixture, family, best.warp, best.variances, outlier_weight=weight)
    spent = best.iterations
    if model in ("nonrigid", "projective"):
        spent += found.iterations
        found = _bend(mixture, target, found, tuning) if model == "nonrigid" else _tilt(mixture, target, found)
    if best_matches:
        spent += found.iterations
        found = _weigh_descriptors(
            mixture,
            target,
            found,
            best_matches,
            family if model == linear else family_of(model, target, found.warp, tuning),
        )
    if _evidence(found, reference, linear) <= 0 or not (found.posterior > CONFIDENT).any():
        return None
    return replace(found, earlier_iterations=spent)


def _from_centres(
    mixture: Mixture,
    target: Frames,
    model: FrameModel,
    putative: Array,
    agreed: MixtureFit[Any],
    best: BestMatches | None,
    tuning: Tuning,
) -> MixtureFit[Any]:
    """Go on from a transform that putative pairs' centres agree on. Their shapes count if they agree with it too."""
    reference, (rows, columns) = mixture.pairing.reference, putative[agreed.posterior > CONFIDENT].T
    squares = ((reference[rows] - agreed.warp.move(target[columns]))[:, :, :2] ** 2).sum(axis=1)
    if not (np.median(np.sqrt(squares[:, 0]) / sizes(reference[rows])) < _LIKE_SHAPES):
        mixture = replace(
            mixture, blocks=(blocks := CENTRES_ONLY > 0), log_outlier=estimated_density(reference, blocks)
        )
    variances = np.maximum([*np.median(squares, axis=0) / np.log(4), agreed.variances[2]], mixture.least_variances)
    weight = tuning.outlier_weight or float(np.clip(1 - len(set(rows)) / len(reference), 0.01, 0.99))
    mixture, family = (
        replace(mixture, learn_outlier_weight=not tuning.outlier_weight),
        family_of(model, target, agreed.warp, tuning),
    )
    if best:
        return _weigh_descriptors(
            mixture, target, replace(agreed, variances=variances, outlier_weight=weight), best, family
        )
    return run_em(mixture, family, agreed.warp, variances, outlier_weight=weight)


def _weigh_descriptors(
    mixture: Mixture, target: Frames, found: MixtureFit[Any], best: BestMatches, family: Family[Any]
) -> MixtureFit[Any]:
    """Twice, since pairs that come in reach move the warp, which brings others near."""
    shapes = found.variances[:2]
    for _ in range(2):
        weighed = weighed_mixture(mixture, target, found, best)
        found = run_em(weighed, family, found.warp, found.variances, outlier_weight=found.outlier_weight)
        found = replace(found, variances=np.array([*shapes, found.variances[2]]))
    return found


def from_candidates(reference: Frames, target: Frames, tilted: bool) -> list[tuple[float, Linear | Projective]]:
    """Frame k of each set may be a pair, likelier ones first. Gives each transform that beats chance, and its gain."""
    if len(reference) < 3:
        return []
    pairs, blocks = np.tile(np.arange(len(reference))[:, None], 2), counted_blocks(reference, target)
    pairing = ListedPairs(reference, pairs, np.ones(len(pairs)))
    mixture = Mixture(pairing, blocks, estimated_density(reference, blocks), _least_variances(reference))
    found = []
    for start in agreed_starts(reference, target, pairs, _AGREED_STARTS):
        (affine,) = _try_starts(mixture, target, "affine", [start])
        options: list[MixtureFit[Any]] = [affine]
        if tilted and np.count_nonzero(affine.posterior > CONFIDENT) >= _FEWEST_FOR_PERSPECTIVE:
            options.append(_tilt(mixture, target, affine))
        best = max(options, key=lambda each: _evidence(each, reference, "affine"))
        found.append((_evidence(best, reference, "affine"), best.warp))
    return [each for each in found if each[0] > 0]


def _search(mixture: Mixture, target: Frames, model: LinearModel, best: BestMatches | None) -> list[MixtureFit[Linear]]:
    """Take ever wider votes, from the best descriptor matches to all pairs, until a start is beyond doubt."""
    reference = mixture.pairing.reference
    agreed = agreed_starts(reference, target, best.ranked, _AGREED_STARTS) if best else []
    trials = _try_starts(mixture, target, model, agreed)
    if not any(_is_sharp(trial, reference, model) for trial in trials):
        trials += _try_starts(mixture, target, model, vote(reference, target, glance(reference, target), 1))
    if any(_is_sharp(trial, reference, model) for trial in trials):
        return trials
    for ballot in ballots(reference, target):
        trials += _try_starts(mixture, target, model, vote(reference, target, ballot, _STARTS))
        if any(_evidence(trial, reference, model) > _DECISIVE_GAIN for trial in trials):
            return trials
    # Where orientations do not repeat, votes say nothing. Places alone may still match, if the sets lie alike.
    starts = [(_overlay(reference, target, model), radius(reference) / 10)]
    if max(len(reference), len(target)) <= 2 * _TRIAL_FRAMES:  # CPD's broad start reaches further, but slowly
        by_places = printed(mixture.pairing, target, model, None, shapes=False)
        starts.append((by_places.warp, float(np.sqrt(2 * by_places.variances[2]))))
    return trials + _try_starts(mixture, target, model, starts)


def _is_sharp(trial: MixtureFit[Linear], reference: Frames, model: LinearModel) -> bool:
    """Beyond doubt, and so close a fit that no other start could do better."""
    close = trial.variances[2] < (_SHARP * radius(reference)) ** 2
    return bool(close and _evidence(trial, reference, model) > _DECISIVE_GAIN)


def _try_starts(
    mixture: Mixture, target: Frames, model: LinearModel, starts: list[tuple[Linear, float]]
) -> list[MixtureFit[Linear]]:
    """A few iterations from each start in turn, on a sample of a large set, until one is beyond doubt."""
    reference = mixture.pairing.reference
    if isinstance(mixture.pairing, AllPairs) and len(reference) > 2 * _TRIAL_FRAMES:
        sample = largest_first(reference)[:_TRIAL_FRAMES]
        mixture = replace(mixture, pairing=AllPairs(reference[sample]), log_outlier=mixture.log_outlier[sample])
    shape = 0.2 * float(np.median(sizes(mixture.pairing.reference)))
    trials = []
    for start, known_to in starts:
        if model == "translation" or (
            model == "rigid" and stretch(start.linear_part, similarity(start.angle, start.scale)) > 1 + 1e-9
        ):
            middle = target[:, :, 2].mean(axis=0)
            part = np.eye(2) if model == "translation" else similarity(start.angle, start.scale)
            start = Linear.about(part, middle, start(middle))
        family, variances = LinearFamily(model, target, start), np.array([shape, shape, 0.7 * known_to]) ** 2
        trial = run_em(mixture, family, start, variances, outlier_weight=0.5, iterations=_TRIAL_ITERATIONS)
        trials.append(trial)
        if _is_sharp(trial, reference, model):
            break
    return trials


def _evidence(estimate: MixtureFit[Any], reference: Frames, model: LinearModel) -> float:
    """The gain less what fitting buys by chance: any two pairs fit a rigid transform exactly."""
    sharpness = max(np.log(radius(reference) ** 2 / estimate.variances[2]) / 2, 1.0)
    return float(estimate.gains[-1] - (PARAMETERS[model] + 2 * isinstance(estimate.warp, Projective)) * sharpness)


def _tilt(mixture: Mixture, target: Frames, affine: MixtureFit[Linear]) -> MixtureFit[Projective]:
    matched = target[affine.partner[affine.posterior.argsort()[-_FEWEST_FOR_PERSPECTIVE:]], :, 2]
    start, variances = Projective(affine.warp, matched.mean(axis=0), np.zeros(2)), affine.variances * _LOOSENING
    return run_em(
        mixture, ProjectiveFamily(target), start, variances, outlier_weight=affine.outlier_weight, tolerance=1e-3
    )


def _bend(mixture: Mixture, target: Frames, affine: MixtureFit[Linear], tuning: Tuning) -> MixtureFit[Spline]:
    family = spline_family(target, affine.warp, tuning)
    start, variances = Spline.flat(affine.warp, family.lattice), affine.variances * _LOOSENING
    return run_em(mixture, family, start, variances, outlier_weight=affine.outlier_weight)
