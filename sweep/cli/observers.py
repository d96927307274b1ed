"""The --observer option of `lightcurve` and `timing`."""

from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.storage.run_file.hdf5 import DEFAULT_OBSERVERS
from spreadlayer.sweep.campaign import parse_observer


def parse_observers(texts: list[str] | None) -> list[Observer]:
    """Return the distinct observers in `texts`, or the default ones."""
    observers = map(parse_observer, texts) if texts else map(Observer, DEFAULT_OBSERVERS)
    return list(dict.fromkeys(observers))
