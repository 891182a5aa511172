"""How a result shows itself in a notebook."""

from collections.abc import Iterable, Mapping
from html import escape

_LEFT = 'style="text-align: left"'


def card(title: str, facts: Mapping[str, object], notes: Iterable[str] = ()) -> str:
    """A title, a table of facts and a list of notes, as HTML in which all text stays text."""
    rows = "".join(
        f"<tr><th {_LEFT}>{escape(name)}</th><td {_LEFT}>{escape(str(value))}</td></tr>"
        for name, value in facts.items()
    )
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    parts = f"<strong>{escape(title)}</strong>", rows and f"<table>{rows}</table>"
    # Jupyter would typeset what lies between two dollar signs.
    classes = "tex2jax_ignore mathjax_ignore"
    return f'<div class="{classes}">{"".join(parts)}{items and f"<ul>{items}</ul>"}</div>'
