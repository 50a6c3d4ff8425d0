from json import dumps
from typing import Any

from .._version import __version__
from ._runtime import tell

FORMAT_VERSION = 1


def check_device(
    *, device: str | None = None, only: tuple[str, ...] = (), json: bool = False
) -> None:
    """Check a GPU's answers against the CPU's, and time the main jobs on both.

    Takes a few minutes, most of them to compile. The exit code is 1 if any job disagrees.

    Args:
        device: Such as gpu or gpu:1. By default, the first accelerator that JAX finds.
        only: Run this job alone; repeat it for several. The jobs are simulate, periodic, products,
            gradient, solve, reprice, learn and recommend.
        json: Print JSON in place of the table.
    """
    import jax

    from .._device_check import check, choose_jobs, find_device

    jobs, chosen, findings = choose_jobs(only), find_device(device), []
    for job in jobs:
        tell([f"Running {job.name}: {job.description}"])
        findings.append(check(job, chosen))
    result = {
        "format_version": FORMAT_VERSION,
        "jaxprice_version": __version__,
        "jax_version": jax.__version__,
        "device": str(chosen),
        "device_kind": chosen.device_kind,
        "agrees": all(finding.agrees for finding in findings),
        "jobs": [_row(finding) for finding in findings],
    }
    print(dumps(result, allow_nan=False) if json else _table(result), flush=True)
    if not result["agrees"]:
        raise SystemExit(1)


def _row(finding: Any) -> dict[str, Any]:
    return {
        "name": finding.job.name,
        "description": finding.job.description,
        "dtype": "float64" if finding.job.float64 else "float32",
        "agrees": finding.agrees,
        "difference": finding.difference,
        "tolerance": finding.job.tolerance,
        "error": finding.error,
        "device": finding.device and finding.device._asdict(),
        "cpu": finding.cpu._asdict(),
    }


def _table(result: dict[str, Any]) -> str:
    line = "{:<10} {:<8} {:<7} {:>10} {:>8} {:>10} {:>10} {:>9}".format
    lines = [
        "{device} ({device_kind}) against the CPU, with JAX {jax_version}".format(**result),
        "",
        line("Job", "Numbers", "Agrees", "Difference", "Allowed", "Device", "CPU", "Speed-up"),
    ]
    for row in result["jobs"]:
        cpu, seconds = row["cpu"]["seconds"], row["device"] and row["device"]["seconds"]
        difference = "" if row["error"] else f"{row['difference']:.0e}"
        taken, speed_up = (f"{seconds:.3g} s", f"{cpu / seconds:.1f}x") if seconds else ("", "")
        verdict = "yes" if row["agrees"] else "NO", difference, f"{row['tolerance']:.0e}"
        lines.append(line(row["name"], row["dtype"], *verdict, taken, f"{cpu:.3g} s", speed_up))
    lines += ["", *(f"{row['name']}: {row['error']}" for row in result["jobs"] if row["error"])]
    failed = ", ".join(row["name"] for row in result["jobs"] if not row["agrees"])
    remedy = f"Do not trust this device with: {failed}. Set JAX_PLATFORMS=cpu to run without it."
    return "\n".join([*lines, remedy if failed else "Every job agrees. Times leave out compiling."])
