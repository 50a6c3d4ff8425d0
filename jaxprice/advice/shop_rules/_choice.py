"""One option for each item, as an integer programme that HiGHS solves:

    maximise  Σ gain[j] x[j]   subject to   usage · x ≤ room,   Σ x[j] ≤ 1 over each item's options

Gains and usage are measured from each item's first option, so x = 0 is always allowed.
"""

import contextlib
import ctypes
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

# Rows are in shares of a price, or in labels. HiGHS meets them to 1e-6, and the rules ask for more.
_ROW_SCALE = 1e3
ROW_TOLERANCE = 1e-9


class Choice(NamedTuple):
    """The option picked for each item, and every option's gain less its use of scarce room."""

    picks: Int[np.ndarray, " items"]
    scores: list[Float[np.ndarray, " options"]]


def choose(
    gains: Sequence[Float[np.ndarray, " options"]],
    usage: Any,
    room: Float[np.ndarray, " rows"],
    *,
    gap: float,
    shortlist: int,
    nodes: int,
) -> Choice:
    """The best picks, to within `gap` of the total gain unless a limit ends the search first.

    Args:
        usage: A sparse matrix of rows by the options of all the items in turn.
        shortlist: How many of each item's options, by their scores, the integer search weighs.
        nodes: The most nodes of its tree. A limit on time would make the answer vary.
    """
    from scipy import optimize, sparse

    starts = np.cumsum([0, *map(len, gains)])
    gain, count = np.concatenate(gains), len(gains)
    owner = np.repeat(np.arange(count), np.diff(starts))
    fits = lambda x: bool(np.all(usage @ x <= room + ROW_TOLERANCE))

    def answer(x: np.ndarray, score: np.ndarray) -> Choice:
        picks, taken = np.zeros(count, int), np.flatnonzero(x)
        picks[owner[taken]] = taken - starts[owner[taken]]
        return Choice(picks, np.split(score, starts[1:-1]))

    greedy = np.zeros(len(gain))
    greedy[starts[:-1] + [own.argmax() for own in gains]] = 1
    if fits(greedy):
        return answer(greedy, gain)

    # A zone's stores repeat many rows, and most rows of a ladder are empty.
    probe = usage @ np.sin(np.arange(1, len(gain) + 1))
    rows = np.unique(np.stack([probe, room], 1), axis=0, return_index=True)[1]
    one_each = sparse.csr_array((np.ones(len(gain)), np.arange(len(gain)), starts))
    matrix: Any = sparse.vstack([_ROW_SCALE * usage[rows], one_each], format="csc")
    limit = np.append(_ROW_SCALE * (room[rows].clip(0) + ROW_TOLERANCE / 100), np.ones(count))
    unit = np.abs(gain).max()
    relaxed = optimize.linprog(-gain / unit, matrix, limit, options={"presolve": False})
    if relaxed.x is None:
        return answer(0 * gain, gain)
    score = gain + unit * _ROW_SCALE * (usage[rows].T @ relaxed.ineqlin.marginals[: len(rows)])
    bound, best = -unit * relaxed.fun, np.round(relaxed.x - 1e-6)
    best = best if fits(best) and gain @ best > 0 else 0 * best
    if bound - gain @ best <= gap:
        return answer(best, score)

    # An option whose score falls short by more than is left to gain is in no better answer.
    shortfall = np.maximum.reduceat(score, starts[:-1])[owner] - score
    rank = np.argsort(np.lexsort((shortfall, owner))) - starts[owner]
    is_hopeful = (rank < shortlist) & (shortfall < bound - gain @ best)
    kept = np.flatnonzero(
        (is_hopeful | (relaxed.x > 1e-6)) & (np.arange(len(gain)) > starts[owner])
    )
    options = {"mip_rel_gap": gap / bound, "node_limit": nodes, "presolve": False}
    with _muted_output():
        found = optimize.milp(
            -gain[kept] / unit,
            integrality=np.ones(len(kept)),
            bounds=optimize.Bounds(0, 1),
            constraints=optimize.LinearConstraint(matrix[:, kept], ub=limit),  # pyright: ignore
            options=options,
        )
    whole = np.zeros(len(gain))
    whole[kept] = 0 if found.x is None else np.round(found.x)
    return answer(whole if fits(whole) and gain @ whole > gain @ best else best, score)


@contextlib.contextmanager
def _muted_output() -> Iterator[None]:
    """HiGHS 1.12 now and then prints a line of its own, which would spoil the JSON."""
    try:
        kept = os.dup(1)
    except OSError:
        yield
        return
    flush = (ctypes.CDLL("ucrtbase") if os.name == "nt" else ctypes.CDLL(None)).fflush
    flush(None)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        flush(None)
        os.dup2(kept, 1)
        os.close(kept)
