"""The one importer of an ``out`` that releases up to 2.0 have written. No other code of a job knows their formats."""

from rs_covgmm.batch.importer.scenes import take_over

__all__ = ["take_over"]
