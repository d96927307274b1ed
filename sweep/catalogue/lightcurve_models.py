"""The light-curve models: selecting the published one, and describing them in captions."""

from collections import defaultdict

import pandas as pd

_RELATIVISTIC_EFFECTS = ("light bending", "redshift", "Doppler boosting", "time delays")
#: No model includes these.
_ALWAYS_OMITTED = ("oblateness", "frame dragging", "limb darkening")


def keep_published_model(rows: pd.DataFrame) -> pd.DataFrame:
    """Keep the rows of steady.csv with the most complete light-curve model, at all its colatitudes.

    Relativity ranks first, then the disc, then bolometric light before a band. A model that some
    steady runs lack, because they have no surface record, ranks last, so that no rate is dropped.
    """
    if "lightcurve" not in rows:
        return rows
    measured = rows[rows["steady"]] if "steady" in rows else rows
    run_counts = measured.groupby("lightcurve")["run_id"].nunique().to_dict()
    ranks = {
        (kind, band): (run_counts.get(kind, 0), *_parse_kind(kind), band == "bolometric")
        for kind, band in _list_models(rows)
    }
    published = [model for model, rank in ranks.items() if rank == max(ranks.values())]
    is_published = pd.MultiIndex.from_frame(rows[["lightcurve", "band"]]).isin(published)
    return rows[is_published | rows["lightcurve"].isna()] if published else rows


def describe_models(rows: pd.DataFrame) -> str:
    """Return a sentence for each light-curve model in a table, which names it and its omissions."""
    bands = defaultdict(list)
    for kind, band in _list_models(rows):
        bands[kind].append(band)
    return " ".join(describe_model(kind, " and ".join(bands[kind])) for kind in bands)


def describe_model(kind: str, band: str) -> str:
    """Return the caption sentence for one value of the columns `lightcurve` and `band`."""
    is_relativistic, has_disc = _parse_kind(kind)
    omissions = [
        *([] if is_relativistic else _RELATIVISTIC_EFFECTS),
        *([] if has_disc else ["occultation by the disc"]),
        *_ALWAYS_OMITTED,
        *([] if band == "bolometric" else ["spectral hardening"]),
    ]
    *omitted, last = omissions
    name = f"{'Relativistic' if is_relativistic else 'Newtonian'} {band} light curves"
    disc = " with occultation by the disc" if has_disc else ""
    return f"{name}{disc} omit {', '.join(omitted)} and {last}."


def _parse_kind(kind: str) -> tuple[bool, bool]:
    """Return whether a value of `lightcurve` includes relativity, and whether the disc."""
    return kind.startswith("relativistic"), kind.endswith("+disc")


def _list_models(rows: pd.DataFrame) -> list[tuple[str, str]]:
    models = rows.reindex(columns=["lightcurve", "band"]).dropna().drop_duplicates()
    return sorted(models.itertuples(index=False, name=None))
