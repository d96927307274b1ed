"""Registry of the tables that are derived from the gathered ones. Add a new table here."""

from spreadlayer.sweep.catalogue.decisions import DECISIONS
from spreadlayer.sweep.catalogue.declaration import Table
from spreadlayer.sweep.presentation.tables import (
    comparison,
    convergence,
    qpo,
    relation,
    stability,
    tracks,
)

#: The tables that every sweep writes, in display order.
DERIVED_TABLES = (qpo.TABLE, relation.TABLE, convergence.TABLE, tracks.TABLE)


def list_all_tables() -> list[Table]:
    """Return the tables that the summary and the report list if their files exist."""
    return [*DERIVED_TABLES, DECISIONS, comparison.TABLE, stability.TABLE]
