"""What programs may rely on, one fact a line. Run this module to pin additions."""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import tempfile
from functools import cache, cached_property
from pathlib import Path
from unittest import mock

import jaxprice as jp
from jaxprice.advice._demo import simulated_shop
from jaxprice.cli import _main
from jaxprice.report._spreadsheet import write_csv
from tests.advice.price_tests.helpers import START, by_store, chain

PINNED = Path(__file__).with_name("public_interface.txt")
_BY_NAME = (".parameters", ".skipped", ".warnings")
_LITERALS = (type(None), bool, int, float, str, tuple)


def _signature(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name.startswith("_") or parameter.name == "self":
            continue
        is_positional = parameter.kind in (
            parameter.POSITIONAL_ONLY,
            parameter.POSITIONAL_OR_KEYWORD,
        )
        fact = f"{name}({parameter.name})" + f" at {place}" * is_positional
        if isinstance(parameter.default, _LITERALS):
            fact += f" = {parameter.default!r}"
        elif parameter.default is not parameter.empty:
            fact += " optional"
        yield fact


def _members(name, kind):
    """Fields, and documented methods. Only the library calls a solver's or a scheme's methods."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    names = {field.name for field in fields} | set(getattr(kind, "_fields", ()))
    extensible = jp.AbstractSolver, jp.AbstractScheme
    if kind in extensible or not issubclass(kind, extensible):
        own = [base for base in kind.__mro__ if base.__module__.startswith("jaxprice")]
        for base in own:
            for key, member in vars(base).items():
                is_code = callable(member) or isinstance(member, property | cached_property)
                if is_code and (getattr(member, "__doc__", None) or key == "__call__"):
                    names.add(key)
    for member in sorted(names):
        if not member.startswith("_") or member == "__call__":
            yield f"{name}.{member}"
            method = getattr(kind, member, None)
            if inspect.isfunction(method):
                yield from _signature(f"{name}.{member}", method)


def public_names():
    for module in (jp, jp.repricing, jp.learning, jp.tasks):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def library_facts():
    for name, value in public_names():
        yield name
        if value is jp.RESULTS:
            yield from (f"{name}.{member}" for member in value._name_to_item)
        elif inspect.isclass(value) and not issubclass(value, Exception):
            yield from _signature(name, value)
            yield from _members(name, value)
        elif inspect.isfunction(value):
            yield from _signature(name, value)


def _output(*arguments):
    with (
        mock.patch.object(_main, "prepare_jax"),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        assert _main.run([str(argument) for argument in arguments]) == 0
    return printed.getvalue()


def _keys(prefix, value):
    if isinstance(value, list):
        for item in value:
            yield from _keys(f"{prefix}[]", item)
    elif isinstance(value, dict):
        for key, item in value.items():
            # These hold names that depend on the data.
            key = "*" if prefix.endswith(_BY_NAME) or ".over_time." in prefix else key
            yield f"{prefix}.{key}"
            yield from _keys(f"{prefix}.{key}", item)


@cache
def demo_outputs():
    """Each stored format as the commands write it for the demo, by the name of its sample."""
    with tempfile.TemporaryDirectory() as folder:
        sales, log, prices = (Path(folder, name) for name in ("a.csv", "b.csv", "c.csv"))
        _output("demo", "--log", log)
        # The samples are of the demo's products that stand alone.
        write_csv(simulated_shop(0), sales)
        return {
            "recommend": _output("recommend", sales, "--json", "--output", prices),
            "advice": prices.read_text(),
            "forecast": _output("forecast", sales, "--charge", 5, "--json"),
            "reprice": _output("reprice", log, "--cost", 3, "--json"),
        }


def price_test_facts():
    sales = jp.read_sales(chain([0, 0.1] * 12))
    for by in ("store", "time"):
        design = jp.design_price_test(sales, changes=0.1, periods=8, by=by, only="a")
        yield from (f"csv design {name}" for name in design.to_polars().columns)
        yield from _keys("json price-test design", design.to_dict())
    result = jp.price_test_result(sales, by_store(["control", "up"] * 12), start=START)
    yield from _keys("json price-test result", result.to_dict())


def command_facts():
    names = "demo", "recommend", "forecast", "fit", "reprice", "check-device"
    commands = {name: _main.app[name] for name in names}
    commands |= {
        f"price-test {name}": _main.app["price-test"][name] for name in ("design", "result")
    }
    for command, app in commands.items():
        for argument in app.assemble_argument_collection():
            yield from (f"flag {command} {n}" for n in argument.names if re.match("--", n))
    yield from (f"csv {name}" for name in demo_outputs()["advice"].splitlines()[0].split(","))
    yield from price_test_facts()
    checked = _output("check-device", "--device", "cpu:1", "--only", "learn", "--json")
    yield from _keys("json check-device", json.loads(checked))
    for command in ("recommend", "forecast", "reprice"):
        yield from _keys(f"json {command}", json.loads(demo_outputs()[command]))


def current():
    return {*library_facts(), *command_facts()}


def pinned():
    return set(PINNED.read_text().splitlines())


if __name__ == "__main__":
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    PINNED.write_text("\n".join(sorted(pinned() | current())) + "\n")
