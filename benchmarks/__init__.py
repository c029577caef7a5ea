"""Measurements behind the figures in docs/. Run each from the checkout as ``python -m benchmarks.NAME``."""

from rs_covgmm.parallel.tuning import tune_process

tune_process()
