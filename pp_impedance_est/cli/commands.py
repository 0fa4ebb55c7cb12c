"""The command line. Heavy modules are imported inside the commands, so that --help is quick."""

from __future__ import annotations

import atexit
import gc
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import click

from .._version import __version__
from ..errors import DEBUG, FileKept, ImpedanceError, InputError
from ..simulation.habits import HABITS
from .options import (
    estimate_options,
    format_options,
    library_arguments,
    limits_option,
    reading_options,
    worker_options,
)

EXIT_DOUBTFUL = 3  # 1 is for errors, and 2 for a wrong use of the command


class _Commands(click.Group):
    """The group of commands, which shows errors as short messages instead of tracebacks."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run the command line as a program, tuning garbage collection and BLAS for its process."""
        # Imports make many objects that all stay, so searching them for garbage is in vain.
        gc.set_threshold(50_000)
        # BLAS is held to one thread later; its others would spin from the import until then.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        atexit.register(gc.freeze)
        return super().__call__(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        """Run the chosen command with most warnings hidden, and turn exceptions into messages.

        With the debug environment variable set, warnings and tracebacks are shown as usual.
        """
        try:
            with warnings.catch_warnings():
                if not os.environ.get(DEBUG):
                    warnings.simplefilter("ignore")  # ours are printed with the verdict
                    warnings.showwarning = _show_warning
                warnings.simplefilter("always", FileKept)
                return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except Exception as error:
            if os.environ.get(DEBUG):
                raise
            raise click.ClickException(_error_message(error)) from None


def _show_warning(message: Warning | str, *place: Any, **more: Any) -> None:
    """Print a warning to standard error, without its file and line number."""
    click.echo(f"Warning: {message}", err=True)


def _on_terminal() -> bool:
    """Return whether standard error is a terminal, on which progress can be shown."""
    return sys.stderr.isatty()


def _error_message(error: Exception) -> str:
    """Return the user's message for an exception; an unexpected one asks for a bug report."""
    if isinstance(error, ImpedanceError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory. Give a shorter period, or one feeder at a time."
    return (
        f"{type(error).__name__}: {error}. This is a fault in pp-impedance-est; please report it, "
        f"with the traceback that {DEBUG}=1 prints."
    )


@click.group(cls=_Commands, context_settings={"max_content_width": 100})
@click.version_option(__version__, prog_name="pp-impedance-est")
def main() -> None:
    """Correct the line impedances of a network model from smart-meter readings.

    NETWORK is an OpenDSS script, or a pandapower net as .json or .xlsx. METERS is a CSV, xlsx or
    Parquet file or a folder of them; its plainest columns are time,meter,phase,p_kw,q_kvar,v_volt.
    """
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console may lack the letters of a meter's name
            stream.reconfigure(errors="replace")


_out_folder = click.option(
    "--out", required=True, metavar="DIR", type=click.Path(file_okay=False, path_type=Path),
    help="The folder for the results.",
)  # fmt: skip
_fail_on = click.option(
    "--fail-on", type=click.Choice(["doubtful"], case_sensitive=False),
    help=f"Exit with {EXIT_DOUBTFUL} on this verdict, after everything is written.",
)  # fmt: skip


def _exit_on_verdict(fail_on: str | None, *verdicts: str) -> None:
    """Exit with code 3 if the verdict that --fail-on names is among `verdicts`."""
    if fail_on and fail_on in verdicts:
        sys.exit(EXIT_DOUBTFUL)


@main.command()
@click.argument("network")
@click.argument("meters")
@_out_folder
@estimate_options
@click.option("--truth", metavar="NETWORK", help="The true model of a simulated study.")
@click.option("--previous", metavar="DIR", help="An earlier period's result, to build on.")
@worker_options
@_fail_on
def estimate(network: str, meters: str, out: Path, fail_on: str | None, **options: Any) -> None:
    """Correct a model, and write it with its report.

    A large run that was interrupted goes on where it stopped when the command is given again.
    """
    from ..api.calls import estimate
    from ..result import check_no_input_overwritten
    from ..work.memory import return_freed_memory
    from ..work.scheduler import Scheduler
    from ..work.store import Store

    check_no_input_overwritten(
        out,
        tuple(
            map(Path, filter(None, (network, meters, options["catalogue"], options["meter_list"])))
        ),
    )
    arguments = library_arguments(options)
    scheduler = Scheduler(arguments.pop("workers"), arguments.pop("scheduler"))
    with Store(out) as store, scheduler:  # the finished parts stay until the result is saved
        arguments |= {"work_folder": store, "scheduler": scheduler}
        result = estimate(network, meters, progress=_on_terminal(), **arguments)
        result = result._without_readings()  # a large model's parts are a fifth of the memory
        gc.collect()
        return_freed_memory()
        result._save(out, True, scheduler)
    click.echo(f"{result}\n\nReport: {out / 'report.html'}")
    _exit_on_verdict(fail_on, result.verdict)


@main.command()
@click.argument("meters")
@_out_folder
@click.option("--voltage", required=True, metavar="LEVEL", help="400, 3x230 or 120/240, in volts.")
@click.option(
    "--format", type=click.Choice(["pandapower", "opendss"], case_sensitive=False),
    default="pandapower", show_default=True, help="Of the model that is written.",
)  # fmt: skip
@click.option("--busbar-meter", metavar="NAME", help="A meter at the busbar, if there is one.")
@limits_option
@format_options
@_fail_on
def draw(meters: str, out: Path, fail_on: str | None, **options: Any) -> None:
    """Draw the network behind one busbar from its readings alone, and write it with its report."""
    from ..api.from_nothing import draw
    from ..result import check_no_input_overwritten

    check_no_input_overwritten(out, (Path(meters),))
    result = draw(meters, progress=_on_terminal(), **library_arguments(options))[1]
    result.save(out)
    click.echo(f"{result}\n\nReport: {out / 'report.html'}")
    _exit_on_verdict(fail_on, result.verdict)


@main.command()
@_out_folder
@click.option("--steps", default=960, show_default=True, type=int, help="Quarter-hours.")
@click.option("--seed", default=0, show_default=True, type=int)
@click.option(
    "--american", is_flag=True,
    help="Take a made-up 12.47 kV circuit with split-phase homes instead.",
)  # fmt: skip
def demo(out: Path, steps: int, seed: int, american: bool) -> None:
    """Give the European LV feeder a wrong record, then correct it from simulated readings."""
    from .demo import run_american_demo, run_demo

    run = run_american_demo if american else run_demo
    if seed < 0:
        raise InputError(f"seed={seed}: give a seed from 0.")
    result = run(out, steps, seed, progress=_on_terminal())
    click.echo(f"{result}\n\nInputs: {out / 'inputs'}\nReport: {out / 'report.html'}")


@main.command()
@click.argument("network")
@click.option("--steps", default=960, show_default=True, type=int, help="Quarter-hours.")
@click.option(
    "--out", required=True, metavar="METERS.csv", type=click.Path(dir_okay=False, path_type=Path)
)
@click.option("--seed", default=0, show_default=True, type=int)
@click.option("--accuracy-class", default=0.5, show_default=True, help="Percent; 0 for no noise.")
@click.option("--load-scale", default=1.0, show_default=True, help="A factor on all powers.")
@click.option("--head-meters/--no-head-meters", default=True, help="Volts at each busbar.")
@click.option("--field", is_flag=True, help="A wandering source and constant meter errors.")
@click.option(
    "--habit", "habits", multiple=True, type=click.Choice(HABITS), metavar="NAME",
    help=f"What real meters do; repeat it for several: {', '.join(HABITS)}.",
)  # fmt: skip
@click.option("--force", is_flag=True, help="Replace the output file if it exists.")
def simulate(network: str, out: Path, force: bool, **options: Any) -> None:
    """Write simulated readings for a model."""
    from ..simulation.readings import DemandScaled, readings_csv, simulate
    from ..tables.outputs import write_files

    if out.exists() and not force:  # it may hold real readings
        raise InputError(f"{out}: exists already. Choose another name, or give --force.")
    warnings.simplefilter("always", DemandScaled)
    readings = simulate(network, progress=_on_terminal(), **options)
    write_files(out.parent, {out.name: readings_csv(readings)})
    click.echo(f"{len(readings):,} simulated readings: {out}")


@main.command()
@click.argument("network")
@click.argument("meters")
@click.option("--corrected", metavar="PATH", help="A corrected model, or a result's folder.")
@reading_options
@_fail_on
def validate(network: str, meters: str, fail_on: str | None, **options: Any) -> None:
    """Judge a model on held-out readings, before and after correction.

    Without --corrected, a correction is fitted to four fifths of the readings.
    """
    from ..api.calls import validate

    validation = validate(network, meters, progress=_on_terminal(), **library_arguments(options))
    table = validation.meters[["meter", "phase", "readings", "rms_before_volt", "rms_after_volt"]]
    click.echo(table.to_string(index=False, float_format="{:.3f}".format, na_rep="-"))
    click.echo(f"\n{validation}")
    _exit_on_verdict(fail_on, validation.verdict)


@main.command()
@click.argument("manifest", metavar="MANIFEST.csv")
@_out_folder
@worker_options
@estimate_options
@_fail_on
def fleet(
    manifest: str,
    out: Path,
    workers: int | None,
    scheduler: str | None,
    fail_on: str | None,
    **options: Any,
) -> None:
    """Correct many models in parallel, and rank them by how wrong they were.

    MANIFEST.csv has the columns name,network,meters. Results go to DIR/name/, with a row each in
    DIR/fleet.csv. A rerun skips what is finished and unchanged.
    """
    from ..fleet import estimate_fleet
    from ..fleet.table import FAILED, TABLE, overview

    table = estimate_fleet(
        manifest, out, workers=workers, scheduler=scheduler, options=library_arguments(options),
        progress=_on_terminal(),
    )  # fmt: skip
    click.echo(f"{overview(table)}\n\nTable: {out / TABLE}")
    if (table["status"] == FAILED).any():
        sys.exit(1)
    _exit_on_verdict(fail_on, *table["verdict"].dropna())
