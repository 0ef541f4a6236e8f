"""Tables for notebooks."""

import html
from collections.abc import Iterable, Sequence
from typing import Any


def html_table(
    rows: Iterable[Sequence[str]],
    *,
    headings: Sequence[str] = (),
    caption: str = "",
    notes: Iterable[str] = (),
) -> str:
    """The first cell of each row names it. All text is escaped, and kept from a notebook's reading of $…$."""

    def tagged(tag: str, text: str, style: str = "") -> str:
        return f"<{tag}{style}>{html.escape(text)}</{tag}>"

    left = ' style="text-align: left"'
    style = ' style="white-space: nowrap"' if headings else left
    lines = ['<div class="tex2jax_ignore mathjax_ignore">', "<table>"]
    lines += [tagged("caption", caption, left)] if caption else []
    if headings:
        cells = (tagged("th", text, "" if position else left) for position, text in enumerate(headings))
        lines.append(f"<thead><tr>{''.join(cells)}</tr></thead>")
    lines.append("<tbody>")
    for name, *values in rows:
        lines.append(
            f"<tr>{tagged('th', name, left)}{''.join(tagged('td', each, style) for each in values)}</tr>"
        )
    return "\n".join([*lines, "</tbody>", "</table>", *(tagged("p", note) for note in notes), "</div>"])


def data_frame(columns: dict[str, Any], index: Any = None) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError('`to_pandas` needs pandas. Install it with: pip install "dynbep[pandas]"') from None
    return pandas.DataFrame(columns, index=index)
