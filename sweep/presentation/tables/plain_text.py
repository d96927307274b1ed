"""Column alignment for plain text. It imports no pandas, so that `status` starts quickly."""

from collections.abc import Container, Mapping, Sequence

from rich.cells import cell_len


def align_columns(
    headings: Sequence[str], rows: Sequence[Sequence[str]], left: Container[str] = ()
) -> list[str]:
    """Return the lines of a table. Columns in `left` are left-aligned; empty ones are omitted."""
    columns = []
    for index, heading in enumerate(headings):
        cells = [heading, *(replace_control_characters(row[index]) for row in rows)]
        if any(cells[1:]) or not rows:
            width = max(map(cell_len, cells))
            padded = [(cell, " " * (width - cell_len(cell))) for cell in cells]
            columns.append([cell + pad if heading in left else pad + cell for cell, pad in padded])
    return ["  ".join(line).rstrip() for line in zip(*columns, strict=True)]


def format_table(rows: Sequence[Mapping[str, str]], left: Container[str]) -> str:
    """Apply `align_columns` with the keys of `rows` as headings."""
    headings = list(rows[0])
    return "\n".join(
        align_columns(headings, [[row[name] for name in headings] for row in rows], left)
    )


def replace_control_characters(text: str) -> str:
    """Replace each non-printable character, such as a newline or an escape, with a space."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)
