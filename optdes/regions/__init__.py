"""Where measurements may be taken: factors, constraints, grids and averages."""

from optdes.regions.region import Region

__all__ = ["Region"]
