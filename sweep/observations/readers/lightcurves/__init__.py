"""Readers of light curves and photon counts, uniformly sampled and split at gaps."""

from spreadlayer.sweep.observations.readers.lightcurves.reader import (
    LightCurves,
    Observation,
    open_observation,
)

__all__ = ["LightCurves", "Observation", "open_observation"]
