"""Small tables for notebooks."""

import html
from collections.abc import Mapping


def html_table(title: str, rows: Mapping[str, str]) -> str:
    """Return a table with a name and a text in each row."""
    row = '<tr><th>{}</th><td style="text-align: left">{}</td></tr>'
    cells = "".join(row.format(*map(html.escape, pair)) for pair in rows.items())
    return f"<table><caption>{html.escape(title)}</caption>{cells}</table>"
