"""Many scans with the same options. The command and `reconstruct_series` share all of this."""

from .entries import SeriesEntry
from .run import reconstruct_series

__all__ = ["SeriesEntry", "reconstruct_series"]
