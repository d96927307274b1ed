"""The parameters of one run, in user-facing units, and the run id."""

from spreadlayer.core.parameters.schema import (
    AXES,
    FIRST_SCHEME,
    INITIAL_FILE_CONFLICT_HINT,
    MAX_RESOLUTION,
    MAX_SAMPLES,
    MAX_SEED,
    MIN_LATITUDES,
    MIN_RESOLUTION,
    RECORDING,
    SCHEME,
    Parameters,
    get_parameter_unit,
    quantity_field,
)

__all__ = [
    "AXES",
    "FIRST_SCHEME",
    "INITIAL_FILE_CONFLICT_HINT",
    "MAX_RESOLUTION",
    "MAX_SAMPLES",
    "MAX_SEED",
    "MIN_LATITUDES",
    "MIN_RESOLUTION",
    "RECORDING",
    "SCHEME",
    "Parameters",
    "get_parameter_unit",
    "quantity_field",
]
