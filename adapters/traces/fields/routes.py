"""The routes of a log's requests, as the middleware would have labelled them."""

import polars as pl

from queuetune.adapters.client.web.routes import ID, ID_PATTERN, MAX_SEGMENTS, NO_ROUTE, Routes


def routes_of(requests: pl.DataFrame, routes: Routes) -> pl.Series:
    """`requests` has the columns method, url and status. `routes` learns the answered ones."""
    paths = requests["url"].str.extract(r"^(?:\w+://[^/]*)?(/[^?# ]*)")
    found = paths.drop_nulls().unique()
    # Folding the plain ids first leaves few paths for the slower labelling in Python.
    segments = found.str.replace_all(";[^/]*", "").str.split("/")
    segment = pl.element().filter(pl.element() != "").str.replace(f"^(?:{ID_PATTERN})$", ID)
    folded = "/" + segments.list.eval(segment).list.head(MAX_SEGMENTS).list.join("/")
    table = requests.select(
        method=pl.col("method").str.extract("^([A-Z]{1,20})$").fill_null(""),
        path=paths.replace_strict(found, folded, default=None, return_dtype=pl.String),
        is_answered=~pl.col("status").is_in(list(map(float, NO_ROUTE))).fill_null(False),
    )
    keys = "method", "path"
    kinds = table.drop_nulls().group_by(keys, maintain_order=True).agg(pl.col("is_answered").any())
    labels = []
    for method, path, is_answered in kinds.iter_rows():
        if (label := routes.label(method, path)) is None and is_answered:
            routes.learn(method, path)
            label = routes.label(method, path)
        labels.append(label and label.strip())
    kinds = kinds.with_columns(label=pl.Series(labels, dtype=pl.String))
    return table.join(kinds, keys, "left", maintain_order="left")["label"]
