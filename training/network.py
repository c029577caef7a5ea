"""The network: a small U-Net (Ronneberger et al. 2015) whose output has half the size of its input.

At full size, it would learn to interleave further channels among neighbouring pixels. Their correlation is a comb,
which locks every match to whole pixels and which resampling wipes out.
"""

import copy
import io
import warnings
from collections.abc import Sequence

import onnx
import torch
from torch import nn

from rs_covgmm.features.learnt import CHANNELS


def _convolution(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
    """With a stride, the kernel is 4 wide: its output's pixels then lie where upsampling takes them to."""
    kernel = 3 if stride == 1 else 4
    return nn.Sequential(nn.Conv2d(inputs, outputs, kernel, stride, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU())


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(_convolution(width, width), nn.Conv2d(width, width, 3, 1, 1))

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return torch.relu(features + self.layers(features))


class _Level(nn.Module):
    """Adds to its input what it finds at half that resolution, and at each further halving."""

    def __init__(self, outer: int, width: int, *deeper: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            _convolution(outer, width, 2),
            _Residual(width),
            _Level(width, *deeper) if deeper else nn.Identity(),
            nn.Conv2d(width, outer, 1),
            nn.Upsample(scale_factor=2, mode="bilinear"),  # a learnt enlarging leaves a grid, which matches any other
        )

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return features + self.layers(features)


class Network(nn.Module):
    """From (N, 1, rows, columns) inputs, whose sides are multiples of 8, to (N, CHANNELS, rows / 2, columns / 2).

    ``widths`` are its channels at full resolution, and after each of three halvings.
    """

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        full, half, *deeper = widths
        self.full = _convolution(1, full)
        self.half_size = nn.Sequential(
            _convolution(full, half, 2), _Residual(half), _Level(half, *deeper), _convolution(half, half)
        )
        self.out = nn.Conv2d(half, CHANNELS, 3, 1, 1)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return self.out(self.half_size(self.full(inputs)))

    def hidden_weights(self) -> list[nn.Parameter]:
        """The kernels of all but the first and the last layer."""
        outer = (self.full[0].weight, self.out.weight)
        return [each for each in self.parameters() if each.ndim == 4 and all(each is not own for own in outer)]

    def as_onnx(self) -> bytes:
        """For images of any size. Batch normalisation is folded into the kernels."""
        file = io.BytesIO()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that this exporter, whose graphs OpenCV 4 reads too, is the older one
            torch.onnx.export(
                copy.deepcopy(self).eval().to(memory_format=torch.contiguous_format),
                (torch.zeros(1, 1, 64, 64),),
                file,
                input_names=["image"],
                output_names=["field"],
                dynamic_axes={"image": {2: "rows", 3: "columns"}, "field": {2: "half_rows", 3: "half_columns"}},
                opset_version=13,
                dynamo=False,
            )
        return in_half_precision(file.getvalue())


def in_half_precision(serialised: bytes) -> bytes:
    """An ONNX model whose kernels are stored as float16, in half the room. It still computes in float32."""
    model = onnx.load_from_string(serialised)
    for kernel in (each for each in model.graph.initializer if len(each.dims) == 4):
        name, stored = kernel.name, f"{kernel.name}.float16"
        kernel.CopyFrom(onnx.numpy_helper.from_array(onnx.numpy_helper.to_array(kernel).astype("float16"), stored))
        model.graph.node.insert(0, onnx.helper.make_node("Cast", [stored], [name], to=onnx.TensorProto.FLOAT))
    return model.SerializeToString()
