"""Muon (Jordan et al. 2024) for the hidden kernels, which learns faster here than Adam does; AdamW for the rest."""

import torch

from training.network import Network

_WARM_UP = 30  # steps
_DECAY = 0.6  # of the steps, over which the learning rate falls to 0
_MOST_GRADIENT = 2.0
_KERNEL_RATE = 0.015
_KERNEL_MOMENTUM = 0.9
_KERNEL_DECAY = 0.03
_OTHER_RATE = 0.003
_QUINTIC = 3.4445, -4.7750, 2.0315  # Muon's: five rounds of it bring every singular value near 1


class Optimiser:
    """PyTorch's own Muon works in bfloat16, which takes a seventh of each step on a processor that lacks it."""

    def __init__(self, networks: list[Network], steps: int) -> None:
        self._steps, self._done = steps, 0
        self._all = [each for network in networks for each in network.parameters()]
        self._kernels = [each for network in networks for each in network.hidden_weights()]
        self._momenta = [torch.zeros_like(kernel) for kernel in self._kernels]
        others = [each for each in self._all if all(each is not kernel for kernel in self._kernels)]
        self._adam = torch.optim.AdamW(others, betas=(0.9, 0.98), weight_decay=0.02)

    def step(self, loss: torch.Tensor) -> None:
        for each in self._all:
            each.grad = None
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self._all, _MOST_GRADIENT, error_if_nonfinite=True)
        pace = min((self._done + 1) / _WARM_UP, 1, (self._steps - self._done) / (_DECAY * self._steps))
        self._adam.param_groups[0]["lr"] = pace * _OTHER_RATE
        self._adam.step()
        self._move_kernels(pace * _KERNEL_RATE)
        self._done += 1

    @torch.no_grad()
    def _move_kernels(self, rate: float) -> None:
        for kernel, momentum in zip(self._kernels, self._momenta, strict=True):
            momentum.lerp_(kernel.grad, 1 - _KERNEL_MOMENTUM)
            ahead = kernel.grad.lerp(momentum, _KERNEL_MOMENTUM)  # Nesterov's
            kernel -= rate * (_orthogonalised(ahead.flatten(1)).reshape(kernel.shape) + _KERNEL_DECAY * kernel)


def _orthogonalised(matrix: torch.Tensor) -> torch.Tensor:
    """By Newton-Schulz iteration."""
    linear, cubic, quintic = _QUINTIC
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix
