"""A resampled Dataset that also answers as one array along ``band``, which is what releases up to 1.1 returned.

Programs that were written for those select by ``band``, index by number, or ask for ``shape`` and ``values``.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray

_OF_ARRAYS = ("band", "data", "dtype", "name", "ndim", "shape", "size", "to_dataset", "to_numpy", "variable")


class AlignedDataset(xarray.Dataset):
    __slots__ = ()

    def _as_array(self) -> Any:
        images = {key: each for key, each in self.data_vars.items() if {"x", "y"} <= set(each.dims)}
        return xarray.Dataset(images, attrs=self.attrs).to_dataarray("band").transpose("band", ..., "y", "x")

    def _lacks(self, *dims: Any) -> bool:
        return "band" in dims and "band" not in self.dims

    def __getattr__(self, name: str) -> Any:
        if name in _OF_ARRAYS and name not in self._variables and name not in self.attrs:
            return getattr(self._as_array(), name)
        return super().__getattr__(name)

    def __getitem__(self, key: Any) -> Any:
        is_index = isinstance(key, int | slice | tuple) and not (isinstance(key, int) and key in self._variables)
        return self._as_array()[key] if is_index else super().__getitem__(key)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:  # type: ignore[override]
        return np.asarray(self._as_array(), dtype)

    def sel(self, indexers: Any = None, *more: Any, **named: Any) -> Any:
        owner: Any = self._as_array() if self._lacks(*(indexers or named)) else super()
        return owner.sel(indexers, *more, **named)

    def isel(self, indexers: Any = None, *more: Any, **named: Any) -> Any:
        owner: Any = self._as_array() if self._lacks(*(indexers or named)) else super()
        return owner.isel(indexers, *more, **named)

    def reduce(self, func: Any, dim: Any = None, **named: Any) -> Any:
        if not self._lacks(*np.ravel([dim]).tolist()):
            return super().reduce(func, dim, **named)
        return self._as_array().reduce(func, dim, **{key: each for key, each in named.items() if key != "numeric_only"})

    @property
    def values(self) -> Any:
        return _Values(self)


class _Values(np.lib.mixins.NDArrayOperatorsMixin):
    """Called, it is a Dataset's variables. Otherwise it is an array's values."""

    def __init__(self, dataset: AlignedDataset) -> None:
        self._dataset = dataset

    def __call__(self) -> Any:
        return Mapping.values(self._dataset)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self._dataset, dtype)

    def __array_ufunc__(self, ufunc: Any, method: Any, /, *inputs: Any, **named: Any) -> Any:
        return getattr(ufunc, method)(
            *(np.asarray(each) if isinstance(each, _Values) else each for each in inputs), **named
        )

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)
