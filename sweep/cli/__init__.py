"""The `spreadlayer` command.

Command X is `run_command` in the module commands.X. At module level, these modules import only
typer, core.errors, io.process and the standard library, so that `--help` starts quickly.
"""

import inspect
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer

from spreadlayer.sweep.io.process import configure_process, exit_on_input_error

#: In the order of typical use, which `--help` keeps.
COMMANDS = (
    "init", "doctor", "plan", "stability", "sweep", "status", "gather", "plot", "compare",
    "archive", "verify", "farm", "run", "lightcurve", "timing",
)  # fmt: skip


def _print_version(requested: bool) -> None:
    if requested:
        from importlib.metadata import version

        print(f"spreadlayer {version('spreadlayer')}")
        raise typer.Exit


def _handle_global_options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    """Sweep simulations of a neutron star's spreading layer and catalogue their oscillations.

    Example:
        spreadlayer init study && cd study
        spreadlayer plan campaign.yaml
        spreadlayer stability campaign.yaml
        spreadlayer sweep campaign.yaml
    """


def _format_help(function: Any) -> str:
    """Return the docstring of `function`, with click's no-rewrap marker before each example."""
    paragraphs = (inspect.getdoc(function) or "").split("\n\n")
    return "\n\n".join(
        f"\b\n{text}" if text.startswith((" ", "Example")) and "\b" not in text else text
        for text in paragraphs
    )


def build_app(names: Sequence[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback(help=_format_help(_handle_global_options))(_handle_global_options)
    for name in names:
        function = import_module(f"{__name__}.commands.{name}").run_command
        text = _format_help(function)
        # Without short_help, a long summary would be truncated rather than wrapped.
        app.command(name, help=text, short_help=text.partition("\n")[0])(function)
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. `SpreadlayerError` and `OSError` become one message and exit status 2."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    configure_process()
    # Cores are allocated per run. OpenBLAS would otherwise start one thread per core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Greek letters on an ASCII terminal
    selected = [name for name in arguments[:1] if name in COMMANDS]
    with exit_on_input_error():
        build_app(selected or COMMANDS)(arguments, prog_name="spreadlayer")
