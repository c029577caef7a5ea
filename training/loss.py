"""The loss: a window's true shift should score higher than any other, and than any in an unrelated image.

Scores are the search's own, in standard deviations of chance (see rs_covgmm/features/correlation.py), so the networks
learn to raise what the verdict measures.
"""

import torch
from torch.nn import functional

from rs_covgmm.features.correlation import LEAST_OVERLAP
from training.samples import MOST_SHIFT

_SHARPNESS = 2.6  # logits in one standard deviation: about what a true shift scores in these small windows
_MARGIN = 1.5  # logits: a real search tries more shifts than a sample offers
_ALIGNMENT = 1.2  # pixels: the sigma of the providers' own error, over which the true shift's score is pooled
_POOLED = 2  # pixels each way
_PLACE_PENALTY = 2.0
_TWICE_BILINEAR = (1, 6, 15, 20, 15, 6, 1)  # the kernel of bilinear enlarging, (1, 3, 3, 1), correlated with itself


def matching_loss(searched: torch.Tensor, cut: torch.Tensor, shifts: torch.Tensor) -> torch.Tensor:
    """The quarters of each ``cut`` field are looked for in its ``searched`` one, and in the next sample's.

    Fields are (N, channels, side, side), at half the images' size. In the images, ``cut[y, x]`` shows the ground of
    ``searched[y + dy, x + dx]``, and ``shifts`` is (N, 2) of (dx, dy).

    A network can tell from the padding where in a crop it is. So windows lie where they do whatever the shift, and
    only those shifts compete that are as likely as the true one. Otherwise it learns the place and not the ground.
    For the same reason, scores are divided by what chance gives at those very shifts. A network would else use other
    channels in each part of a crop, so that far shifts score nothing and all near ones seem high.
    """
    side = searched.shape[-1]
    corners = torch.tensor([(0, 0), (1, 0), (0, 1), (1, 1)]) * (side // 2)
    windows = torch.stack([cut[..., y : y + side // 2, x : x + side // 2] for x, y in corners.tolist()], 1)
    fixed, moving = _spectra(searched[:, None], side), _spectra(windows, side)
    related = _scores(fixed, moving)
    unrelated = _scores([spectrum.roll(1, 0) for spectrum in fixed], moving)

    unshifted = 2 * corners.expand(len(shifts), -1, -1)
    chance = _around(unrelated, unshifted, MOST_SHIFT)
    spread = chance.square().mean().sqrt()
    related, chance = related / spread, chance / spread

    pooled = torch.arange(-_POOLED, _POOLED + 1)
    closeness = -(pooled[:, None] ** 2 + pooled**2) / (2 * _ALIGNMENT**2)
    true = _SHARPNESS * _around(related, unshifted + shifts[:, None], _POOLED) + closeness

    lags = torch.arange(-MOST_SHIFT, MOST_SHIFT + 1)
    near_x, near_y = ((lags - shifts[:, axis, None]).abs() <= _POOLED for axis in range(2))
    is_true = near_y[:, None, :, None] & near_x[:, None, None, :]
    false = _SHARPNESS * torch.cat([_around(related, unshifted, MOST_SHIFT).masked_fill(is_true, -50), chance], 2)

    ranking = functional.softplus(false.flatten(2).logsumexp(2) + _MARGIN - true.flatten(2).logsumexp(2)).mean()
    # What all unrelated pairs score at one shift can only come from their edges, and would be a false match.
    return ranking + _PLACE_PENALTY * chance.mean((0, 1)).square().mean()


def _spectra(fields: torch.Tensor, side: int) -> list[torch.Tensor]:
    """Of the channels, and of their energy."""
    return [torch.fft.rfft2(each, (side, side)) for each in (fields, fields.square().sum(-3))]


def _scores(fixed: list[torch.Tensor], moving: list[torch.Tensor]) -> torch.Tensor:
    """(N, windows, 2 × side, 2 × side), at every circular shift of the images."""
    correlation = _at_full_size(torch.fft.irfft2((fixed[0] * moving[0].conj()).sum(-3)))
    overlap = _at_full_size(torch.fft.irfft2(fixed[1] * moving[1].conj()))
    overlap = (overlap / (overlap.mean((-2, -1), keepdim=True) + 1e-6)).clamp(min=LEAST_OVERLAP)
    return correlation / (correlation.square().mean((-2, -1), keepdim=True) * overlap + 1e-6).sqrt()


def _at_full_size(correlation: torch.Tensor) -> torch.Tensor:
    """What the two fields would have given, had they been enlarged first. That would cost four times as much."""
    spikes = torch.zeros(2 * correlation.shape[-1], correlation.shape[-1])
    spikes[::2] = torch.eye(correlation.shape[-1])
    enlarging = sum(weight * spikes.roll(lag, 0) for lag, weight in enumerate(_TWICE_BILINEAR, start=-3))
    return enlarging @ correlation @ enlarging.T


def _around(scores: torch.Tensor, places: torch.Tensor, reach: int) -> torch.Tensor:
    """The square of each surface round its (x, y) in ``places``, which is (N, windows, 2)."""
    count, windows, side, _ = scores.shape
    columns, rows = ((places[..., axis, None] + torch.arange(-reach, reach + 1)) % side for axis in range(2))
    sample, window = torch.arange(count)[:, None, None, None], torch.arange(windows)[None, :, None, None]
    return scores[sample, window, rows[..., :, None], columns[..., None, :]]
