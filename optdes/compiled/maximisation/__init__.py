"""The local maxima of a function over a region, searched for from many starts."""

from optdes.compiled.maximisation.climbing import ascend
from optdes.compiled.maximisation.exchange import exchange_coordinates
from optdes.compiled.maximisation.heights import highest
from optdes.compiled.maximisation.search import find_peaks, nearby_peaks

__all__ = ["ascend", "exchange_coordinates", "find_peaks", "highest", "nearby_peaks"]
