"""The frame of a self-contained page. All text is escaped here, except where markup is asked for."""

from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from typing import Literal


def document(title: str, sections: Iterable[str]) -> str:
    """Returns a whole HTML page with its style sheet inline. The sections are markup."""
    style = files(__package__).joinpath("report.css").read_text()
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{style}</style><h1>{escape(title)}</h1>"
        f"{''.join(sections)}</html>\n"
    )


def verdict(
    grade: Literal["good", "doubtful", "bad"], title: str, text: str, items: Iterable[tuple[str, str]]
) -> str:
    """Returns the HTML box that states a page's verdict, styled by `grade`.

    Each item is what is wrong, and its remedy, which may be empty.
    """
    listed = "".join(
        f"<li>{escape(wrong)}{remedy and f'<br><b>To lift this:</b> {escape(remedy)}'}</li>"
        for wrong, remedy in items
    )
    return (
        f'<section id="verdict" class="{grade}"><h2>{escape(title)}</h2>'
        f"<p>{escape(text)}</p><ul>{listed}</ul></section>"
    )


def section(title: str, note: str, figures: Iterable[str]) -> str:
    """Returns an HTML section with its figures side by side. No argument is escaped."""
    return f'<section><h2>{title}</h2><p>{note}</p><div class="figures">{"".join(figures)}</div></section>'


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], words_from: int | None = None) -> str:
    """Returns an HTML table, in which each row begins with its name.

    The columns from `words_from` on hold words, and the others numbers.
    """

    def cell(tag: str, column: int, text: str) -> str:
        style = ' class="words"' if words_from is not None and column >= words_from else ""
        return f"<{tag}{style}>{escape(text)}</{tag}>"

    head = "".join(cell("th", *pair) for pair in enumerate(headings))
    body = "".join(
        f"<tr>{''.join(cell('td' if column else 'th', column, text) for column, text in enumerate(row))}</tr>"
        for row in rows
    )
    return f'<div class="scrolls"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'
