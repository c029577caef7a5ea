"""Train the optical and the SAR network on a folder of aligned pairs: ``python -m training.train FOLDER``."""

import argparse
from pathlib import Path

import cv2
import numpy as np
import torch
from torch.nn import functional

from rs_covgmm.features.learnt import WEIGHTS, network_input, whitening_gain
from training.loss import matching_loss
from training.network import Network
from training.optimiser import Optimiser
from training.pairs import read_pairs, shares, split
from training.samples import Sample, draw

_SIDE = 80  # pixels
_BATCH = 16
_WHITENING_MARGIN = 8  # pixels of a field, which keep its edges from wrapping round
_SAVED_EVERY = 1000  # steps


def fields_of(networks: list[Network], samples: list[Sample], bfloat16: bool) -> list[torch.Tensor]:
    """The optical fields and the SAR ones, normalised as ``learnt_map`` gives them but still of half the size."""
    fields = []
    for network, images in zip(
        networks, zip(*((each.optical, each.sar) for each in samples), strict=True), strict=True
    ):
        inputs = torch.from_numpy(np.stack([network_input(image) for image in images]))[:, None]
        valid = functional.avg_pool2d(torch.from_numpy(np.isfinite(images))[:, None].float(), 2)
        with torch.autocast("cpu", torch.bfloat16, enabled=bfloat16):
            field = network(inputs.contiguous(memory_format=torch.channels_last))
        field, count = field.float().contiguous(), valid.sum((2, 3), keepdim=True)
        field = _whitened((field - (field * valid).sum((2, 3), keepdim=True) / count) * valid) * valid
        fields.append(field / (field.square().sum((1, 2, 3), keepdim=True) / count + 1e-6).sqrt())
    return fields


def _whitened(fields: torch.Tensor) -> torch.Tensor:
    side = fields.shape[-1]
    size = (side + _WHITENING_MARGIN,) * 2
    spectra = torch.fft.rfft2(fields, size)
    gains = torch.from_numpy(np.stack([whitening_gain(each) for each in spectra.detach().numpy()]))
    return torch.fft.irfft2(spectra * gains[:, None], size)[..., :side, :side]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME-optical.tif and NAME-sar.tif, and perhaps groups.csv")
    parser.add_argument("--out", type=Path, default=WEIGHTS, help="the folder for optical.onnx and sar.onnx")
    parser.add_argument("--steps", type=int, default=7200)
    parser.add_argument("--widths", type=int, nargs=4, default=(16, 32, 48, 56), help="channels at each resolution")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--bfloat16", action="store_true", help="faster on processors that have it")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    torch.set_flush_denormal(True)
    cv2.setNumThreads(1)
    torch.manual_seed(options.seed)
    rng = np.random.default_rng(options.seed)

    training, held_out = split(read_pairs(options.folder))
    print(f"{len(training)} pairs to train on; {len(held_out)} are held out", flush=True)
    often = shares(training)
    networks = [Network(options.widths).to(memory_format=torch.channels_last) for _ in range(2)]
    optimiser, losses = Optimiser(networks, options.steps), []
    options.out.mkdir(parents=True, exist_ok=True)
    for step in range(1, options.steps + 1):
        samples = [draw(training[index], rng, _SIDE) for index in rng.choice(len(training), _BATCH, p=often)]
        optical, sar = fields_of(networks, samples, options.bfloat16)
        shifts = torch.tensor(np.array([each.shift for each in samples]))
        loss = matching_loss(optical, sar, shifts) if step % 2 else matching_loss(sar, optical, -shifts)
        optimiser.step(loss)
        losses.append(loss.item())
        if step % _SAVED_EVERY == 0 or step == options.steps:
            print(f"step {step}: loss {np.mean(losses[-_SAVED_EVERY:]):.3f}", flush=True)
            for kind, network in zip(("optical", "sar"), networks, strict=True):
                partial = options.out / f"{kind}.onnx.part"
                partial.write_bytes(network.as_onnx())
                partial.replace(partial.with_suffix(""))


if __name__ == "__main__":
    main()
