"""Train the optical and the SAR network on a folder of aligned pairs: ``python -m training.train FOLDER``."""

import argparse
from pathlib import Path

import cv2
import numpy as np
import torch
from torch.nn import functional

from rs_covgmm.features.learnt import WEIGHTS, network_input
from training.loss import matching_loss
from training.network import Network
from training.pairs import read_pairs, split
from training.samples import Sample, draw

_SIDE = 80  # pixels
_BATCH = 16
_CHIP = 256**2  # pixels: a larger pair is drawn from more often
_WARM_UP = 30  # steps
_DECAY = 0.6  # of the steps, over which the learning rate falls to 0
_SAVED_EVERY = 1000  # steps


def fields_of(networks: list[Network], samples: list[Sample], bfloat16: bool) -> list[torch.Tensor]:
    """The optical fields and the SAR ones, normalised as ``learnt_field`` gives them but still of half the size."""
    fields = []
    for network, images in zip(
        networks, zip(*((each.optical, each.sar) for each in samples), strict=True), strict=True
    ):
        inputs = torch.from_numpy(np.stack([network_input(image) for image in images]))[:, None]
        valid = functional.avg_pool2d(torch.from_numpy(np.isfinite(images))[:, None].float(), 2)
        with torch.autocast("cpu", torch.bfloat16, enabled=bfloat16):
            field = network(inputs.contiguous(memory_format=torch.channels_last))
        field, count = field.float().contiguous(), valid.sum((2, 3), keepdim=True)
        field = (field - (field * valid).sum((2, 3), keepdim=True) / count) * valid
        fields.append(field / (field.square().sum((1, 2, 3), keepdim=True) / count + 1e-6).sqrt())
    return fields


class Optimiser:
    """Muon for the hidden kernels, which learns faster here than Adam does; AdamW for the rest."""

    def __init__(self, networks: list[Network], steps: int) -> None:
        self._all = [each for network in networks for each in network.parameters()]
        self._kernels = [each for network in networks for each in network.hidden_weights()]
        self._matrices = [torch.nn.Parameter(_as_matrix(kernel.data)) for kernel in self._kernels]  # the same memory
        rest = [each for each in self._all if all(each is not kernel for kernel in self._kernels)]
        self._optimisers = [
            torch.optim.Muon(self._matrices, lr=0.015, momentum=0.9, weight_decay=0.03),
            torch.optim.AdamW(rest, lr=0.003, betas=(0.9, 0.98), weight_decay=0.02),
        ]

        def rate(step: int) -> float:
            return min((step + 1) / _WARM_UP, 1, (steps - step) / (_DECAY * steps))

        self._schedules = [torch.optim.lr_scheduler.LambdaLR(each, rate) for each in self._optimisers]

    def step(self, loss: torch.Tensor) -> None:
        for each in self._all:
            each.grad = None
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self._all, 2.0, error_if_nonfinite=True)
        for matrix, kernel in zip(self._matrices, self._kernels, strict=True):
            matrix.grad = _as_matrix(kernel.grad.contiguous(memory_format=torch.channels_last))
        for each in (*self._optimisers, *self._schedules):
            each.step()


def _as_matrix(kernel: torch.Tensor) -> torch.Tensor:
    return kernel.permute(0, 2, 3, 1).view(len(kernel), -1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME-optical.tif and NAME-sar.tif, and perhaps groups.csv")
    parser.add_argument("--out", type=Path, default=WEIGHTS, help="the folder for optical.onnx and sar.onnx")
    parser.add_argument("--steps", type=int, default=4000)
    parser.add_argument("--widths", type=int, nargs=3, default=(16, 32, 48), help="channels at each resolution")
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
    training = [pair for pair in training for _ in range(max(pair.sar[0].size // _CHIP, 1))]
    networks = [Network(options.widths).to(memory_format=torch.channels_last) for _ in range(2)]
    optimiser, losses = Optimiser(networks, options.steps), []
    options.out.mkdir(parents=True, exist_ok=True)
    for step in range(1, options.steps + 1):
        samples = [draw(training, rng, _SIDE) for _ in range(_BATCH)]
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
