"""Parse binary formats in a child process.

One wrong byte can make the xlsx or Parquet parser ask for terabytes, and abort the whole
interpreter when it does not get them. Nothing can catch that but a parent process.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from ..._errors import InputError

_Parsed = TypeVar("_Parsed")


def parse_apart(parse: Callable[..., _Parsed], *arguments: Any) -> _Parsed:
    """Call `parse` in a fresh interpreter. Any failure but an `InputError` is a `RuntimeError`."""
    child = subprocess.run(
        [sys.executable, "-P", "-m", __name__],
        input=pickle.dumps((parse, arguments)),
        capture_output=True,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
    )
    if child.returncode:
        raise RuntimeError("its parser crashed")
    outcome = pickle.loads(child.stdout)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _serve() -> None:
    parse, arguments = pickle.load(sys.stdin.buffer)
    try:
        outcome = parse(*arguments)
    except InputError as error:
        outcome = error
    except Exception as error:
        outcome = RuntimeError(str(error))
    pickle.dump(outcome, sys.stdout.buffer)


if __name__ == "__main__":
    _serve()
