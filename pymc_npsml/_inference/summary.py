"""A result laid out for reading: some lines, a table and notes."""

import html
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import pandas as pd

LINE_WIDTH = 88
_STYLE: dict[str, Any] = {"float_format": "{:.5g}".format, "na_rep": "-"}


class Summary(str):
    """Text that shows itself as it is at a prompt, and as a table in a notebook."""

    _html: str

    def __new__(cls, text: str, markup: str = "") -> Self:
        """Keep the HTML beside the text."""
        self = super().__new__(cls, text)
        self._html = markup
        return self

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Page(NamedTuple):
    """What a summary shows."""

    heading: Sequence[str]
    table: pd.DataFrame
    notes: Sequence[str] = ()

    def as_html(self) -> str:
        """Return the page for a notebook."""
        heading = "<br>".join(map(html.escape, self.heading))
        notes = "".join(f"<p>Note: {html.escape(note)}</p>" for note in self.notes)
        return f"<p>{heading}</p>{self.table.to_html(**_STYLE)}{notes}"

    def as_summary(self) -> Summary:
        """Return the page as text that also has its HTML."""
        notes = [textwrap.fill(f"Note: {note}", LINE_WIDTH) for note in self.notes]
        parts = ["\n".join(self.heading), self.table.to_string(**_STYLE), *notes]
        return Summary("\n\n".join(parts), self.as_html())
