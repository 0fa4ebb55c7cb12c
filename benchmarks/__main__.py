"""Runs the benchmarks and prints their tables as Markdown."""

from __future__ import annotations

import tempfile
import warnings
from pathlib import Path

import click

from . import coverage, fleet, paper, scaling

PARTS = ("paper", "scaling", "coverage", "fleet")


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--method", "methods", multiple=True, type=click.Choice(paper.METHODS))
@click.option("--cap", default=300.0, show_default=True, help="Seconds for one Pyomo solve.")
@click.option("--seeds", default=20, show_default=True, help="For the coverage of intervals.")
@click.option("--feeders", default=50, show_default=True, help="In the fleet.")
@click.option("--workers", default=2, show_default=True, help="For the fleet.")
def main(
    parts: tuple[str, ...],
    methods: tuple[str, ...],
    cap: float,
    seeds: int,
    feeders: int,
    workers: int,
) -> None:
    """Without PARTS, runs them all."""
    warnings.filterwarnings("ignore", "Do not trust")
    runs = {
        "paper": lambda folder: paper.rows(folder, cap, methods),
        "scaling": scaling.rows,
        "coverage": lambda folder: coverage.rows(folder, seeds),
        "fleet": lambda folder: fleet.rows(folder, feeders, workers),
    }
    for part in parts or PARTS:
        click.echo(f"\n## {part}\n")
        with tempfile.TemporaryDirectory() as folder:
            for number, row in enumerate(runs[part](Path(folder))):
                if not number:
                    click.echo(f"| {' | '.join(row)} |\n|{'---|' * len(row)}")
                click.echo(f"| {' | '.join(map(str, row.values()))} |")


if __name__ == "__main__":
    main()
