"""Runs the benchmarks and prints their tables as Markdown."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from . import cable_types, coverage, drawing, fleet, mixed, speed, topology, transformers, utility
from .runs import Row, Settings

PARTS = (
    "paper",
    "coverage",
    "mixed",
    "topology",
    "transformers",
    "drawing",
    "types",
    "speed",
    "utility",
    "fleet",
)
METHODS = ("lle", "transposed", "untransposed", "diagonal")
_COUNT = click.IntRange(1)
_EXISTING = click.Path(exists=True, path_type=Path)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--first-seed", default=0, help="For seeds that no change was tried on.")
@click.option("--seeds", type=_COUNT, help="Default: the count that the manual gives.")
@click.option(
    "--feeder", "feeders", multiple=True, metavar="N|european|PATH",
    help="In place of the usual ones: a made-up street of N customers, the European LV feeder, or"
    " the layout and cable types of a model or of the master script in a folder.",
)  # fmt: skip
@click.option("--only", multiple=True, metavar="CASE", help="A habit, a defect or a size of work.")
@click.option("--steps", default=960, show_default=True, type=_COUNT, help="Quarter-hours.")
@click.option("--workers", default=2, show_default=True, type=_COUNT, help="Processes.")
@click.option("--minutes", type=float, help="Begin no run of a seeded benchmark later.")
@click.option("--runs-csv", type=click.Path(path_type=Path), help="Write each run's figures too.")
@click.option(
    "--pair", "pairs", multiple=True, type=(_EXISTING, _EXISTING), metavar="NETWORK METERS",
    help="For speed, in place of the usual work.",
)  # fmt: skip
@click.option("--method", "methods", multiple=True, type=click.Choice(METHODS), help="For paper.")
@click.option("--cap", default=300.0, show_default=True, help="Seconds for one solve or command.")
@click.option("--feeders", "fleet_size", default=50, show_default=True, help="In the fleet.")
def main(
    parts: tuple[str, ...],
    pairs: tuple[tuple[Path, Path], ...],
    methods: tuple[str, ...],
    cap: float,
    fleet_size: int,
    **options: Any,
) -> None:
    """Without PARTS, runs them all. Simulated readings are kept in the temporary folder."""
    warnings.filterwarnings("ignore", "Do not trust")

    def paper_rows(settings: Settings) -> Iterator[Row]:
        from . import paper  # it imports Pyomo, which is slow

        return paper.rows(settings.folder, cap, methods or METHODS)

    runs = {
        "paper": paper_rows,
        "coverage": coverage.rows,
        "mixed": mixed.rows,
        "topology": topology.rows,
        "transformers": transformers.rows,
        "drawing": drawing.rows,
        "types": cable_types.rows,
        "speed": lambda settings: speed.rows(settings, pairs, cap),
        "utility": utility.rows,
        "fleet": lambda settings: fleet.rows(settings.folder, fleet_size, settings.workers),
    }
    for part in parts or PARTS:
        click.echo(f"\n## {part}\n")
        with tempfile.TemporaryDirectory() as folder:
            for number, row in enumerate(runs[part](Settings(Path(folder), **options))):
                if not number:
                    click.echo(f"| {' | '.join(row)} |\n|{'---|' * len(row)}")
                click.echo(f"| {' | '.join(map(str, row.values()))} |")


if __name__ == "__main__":
    main()
