"""This module writes the test report, as one HTML page that needs no other file or network.

The page is the template `report.html`, filled with the fit's report, its sources and settings, and
the results on any further runs that the user scored.
"""

import base64
import io
import os
from typing import Any

from dcl_jax.models.checks import require_model
from dcl_jax.models.model import Model
from dcl_jax.scoring.score import Score
from dcl_jax.storage.writing import save_text

# These fields of `Columns` say how the logs were read, and are listed among the fit's settings.
_READING = "time", "run", "step", "average", "input_within_row", "time_unit", "group"


def _as_image(figure: Any) -> str:
    """Return a Matplotlib figure as the data URL of an SVG image.

    As an image of its own, a figure can neither run a script nor change the page.
    """
    picture = io.BytesIO()
    no_metadata = dict.fromkeys(["Date", "Creator", "Format", "Type"])
    figure.savefig(picture, format="svg", metadata=no_metadata)
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"


def _warnings_by_code(score: Score) -> list[tuple[str, int, str, str]]:
    """Return each warning code, its number of runs, and the first such run's name and warning."""
    runs_by_code: dict[str, list[tuple[str, str]]] = {}
    # The table repeats a run's name for each parameter, and the summary has one row for each.
    sources = score.table.source[:: len(score.summary)]
    for source, estimate in zip(sources, score.estimates, strict=True):
        for code, text in dict(zip(estimate.codes, estimate.warnings, strict=True)).items():
            runs_by_code.setdefault(code, []).append((source, text))
    return [(code, len(runs), *runs[0]) for code, runs in runs_by_code.items()]


def save_report(
    model: Model, path: str | os.PathLike, score: Score | None = None, *, overwrite: bool = False
) -> None:
    """Write the model's test report as one HTML page.

    If `score` is given, which is a result of `dcl.score`, the page also shows the scored runs. A
    file that dcl-jax did not write is replaced only with `overwrite`.
    """
    import jinja2

    from dcl_jax.plots import plot_trial

    require_model(model)
    loader = jinja2.PackageLoader("dcl_jax", "scoring")
    templates = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    page = templates.get_template("report.html").render(
        columns=model.columns,
        reading={name: value for name in _READING if (value := getattr(model.columns, name))},
        report=model.report,
        provenance=model.provenance,
        # This figure shows the cross-validation, which only an ensemble has.
        trial=model.ensemble and _as_image(plot_trial(model)),
        score=score,
        score_figure=score and _as_image(score.plot()),
        warnings=score and _warnings_by_code(score),
    )
    save_text(path, page, overwrite)
