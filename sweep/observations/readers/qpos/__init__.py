"""An observer's table of QPO frequencies against flux or luminosity."""

from spreadlayer.sweep.observations.readers.qpos.measurements import ValuesWithErrors
from spreadlayer.sweep.observations.readers.qpos.reader import (
    ObservedQpoTable,
    QpoSeries,
    read_qpo_table,
)

__all__ = ["ObservedQpoTable", "QpoSeries", "ValuesWithErrors", "read_qpo_table"]
