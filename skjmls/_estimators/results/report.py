"""Lay out a heading, tables and notes, for a terminal or for a notebook."""

import textwrap
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

Table = Sequence[Sequence[str]]

_LEAST_LABEL, _LEAST_VALUE, _GAP, _LINE = 24, 13, 3, 90


class Report(NamedTuple):
    """Plain text. A table's first row is its header, and its first column holds labels."""

    heading: Sequence[str]
    tables: Sequence[Table]
    notes: Sequence[str]


def _text_table(table: Table, label_width: int) -> str:
    _, *columns = zip(*table, strict=True)
    widths = [max(_LEAST_VALUE, _GAP + max(map(len, column))) for column in columns]
    return "\n".join(
        label.ljust(label_width) + "".join(map(str.rjust, cells, widths)) for label, *cells in table
    )


def as_text(report: Report) -> str:
    """Return aligned columns."""
    width = max(_LEAST_LABEL, *(len(row[0]) for table in report.tables for row in table))
    tables = (_text_table(table, width) for table in report.tables)
    notes = (textwrap.fill(note, _LINE) for note in report.notes)
    return "\n\n".join(["\n".join(report.heading), *tables, *notes])


def _html_row(row: Sequence[str], tag: str) -> str:
    label, *cells = map(escape, row)
    values = "".join(f'<{tag} style="text-align: right">{cell}</{tag}>' for cell in cells)
    return f'<tr><th style="text-align: left">{label}</th>{values}</tr>'


def _html_table(table: Table) -> str:
    body = "\n".join(_html_row(row, "td") for row in table[1:])
    return f"<table><thead>{_html_row(table[0], 'th')}</thead>\n<tbody>{body}</tbody></table>"


def as_html(report: Report) -> str:
    """Return HTML, in which all the text is escaped."""
    heading = f"<p>{'<br/>'.join(map(escape, report.heading))}</p>"
    notes = (f"<p>{escape(note)}</p>" for note in report.notes)
    return "\n".join(["<div>", heading, *map(_html_table, report.tables), *notes, "</div>"])
