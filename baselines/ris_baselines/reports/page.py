"""A self-contained report.html, with its figures beside it as PNG and PDF."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from matplotlib.figure import Figure

from ris_baselines.reports.plots import save_figure
from ris_baselines.reports.table import Table
from ris_gym.version import __version__

REPORT = "report.html"


class Plate(NamedTuple):
    """A figure, the stem of its files, and its caption."""

    name: str
    figure: Figure
    caption: str


def write_page(
    folder: Path,
    title: str,
    lead: str,
    table: Table,
    notes: Sequence[str],
    plates: Sequence[Plate],
    settings: Mapping[str, Any],
) -> None:
    """Write the page and its figures into a folder that is being staged."""
    figures = [
        (base64.b64encode(save_figure(figure, folder / name)).decode(), caption)
        for name, figure, caption in plates
    ]
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = templates.get_template("page.html").render(
        title=title,
        lead=lead,
        table=table,
        notes=notes,
        figures=figures,
        settings=settings,
        version=__version__,
    )
    (folder / REPORT).write_text(page, encoding="utf-8")
