"""The local maxima of a function over a region, searched for from many starts."""

from optdes.compiled.peaks.climbing import ascend
from optdes.compiled.peaks.exchange import exchange_coordinates
from optdes.compiled.peaks.heights import highest
from optdes.compiled.peaks.search import find_peaks, nearby_peaks

__all__ = ["ascend", "exchange_coordinates", "find_peaks", "highest", "nearby_peaks"]
