"""`aggregator inspect`: what the readers make of a file, shown before anything is run on it."""

from aggregator.studies.inspection.readers import READERS, Inspection

__all__ = ["READERS", "Inspection"]
