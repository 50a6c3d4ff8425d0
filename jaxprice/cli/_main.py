"""The `jaxprice` command. Nothing here imports JAX until a command runs."""

import gc
import os
import sys
from collections.abc import Sequence

from cyclopts import App, CycloptsError, Parameter

from .._errors import InputError
from .._text import printable
from .._version import __version__
from ._check_device import check_device
from ._demo import demo
from ._fit import fit
from ._forecast import forecast
from ._price_test import price_test
from ._recommend import recommend
from ._reprice import reprice
from ._runtime import prepare_jax
from ._sales_options import working_commands

app = App(
    name="jaxprice",
    help="Prices, and their risk, from a sales history.",
    version=__version__,
    default_parameter=Parameter(negative=()),
    help_format="markdown",
)
for _command in (demo, recommend, forecast, fit, reprice, price_test, check_device):
    app.command(_command)


def run(arguments: Sequence[str], own_process: bool = False) -> int:
    """Run a command and give its exit code. `own_process` says that no other code runs in it."""
    try:
        command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
        # Price tests need no JAX.
        if command.__module__.startswith("jaxprice.") and "price_test" not in command.__module__:
            from .._kept_programs import keep_programs_in

            folder = prepare_jax()
            keep_programs_in(folder if own_process else None)
        command(*bound.args, **bound.kwargs)
        sys.stdout.flush()
    except (InputError, CycloptsError) as error:
        hint = " See jaxprice --help." if isinstance(error, CycloptsError) else ""
        lines = [*str(error).splitlines(), *working_commands(error, arguments)]
        message = "\n".join(map(printable, lines))
        print(f"Error: {message}{hint}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        return 141
    return 0


def main() -> None:
    # Importing and tracing make millions of objects, and few of them are garbage.
    gc.set_threshold(200_000)
    for stream in (sys.stdout, sys.stderr):
        # A name that the terminal's encoding lacks is spelled out, not fatal.
        stream.reconfigure(errors="backslashreplace")  # pyright: ignore[reportAttributeAccessIssue]
    try:
        code = run(sys.argv[1:], own_process=True)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        code = 130
    sys.stderr.flush()
    # Every file is closed by now. An orderly exit would wait for JAX's threads and teardown.
    os._exit(code)
