"""Run the likelihood over a catalogue: a few padded shapes, bounded memory, many devices."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from ..._catalogue import map_chunks, on_cpu
from ...markets._demand import Form
from ._candidates import log_adaptation_range, slow_persistence
from ._design import Design
from ._evidence import Evidence, weigh
from ._level_filter import Observations

# Periods times series in one call on one device. Work space is about 8 kB for each.
_CPU_CHUNK = 2048
_ACCELERATOR_CHUNK = 65536
# Compiling another length costs about as much as fitting this many periods.
_COMPILE_COST = 150_000
# The likelihood takes the shape of the drift as known, and so is too narrow where there is much of
# it. This factor times the drift's share of the noise brings 90% intervals from 84% to their level.
_DRIFT_DOUBT = 0.6

_PER_PERIOD = ("weight", "surprises")
_PER_FORM = ("form", "response", "log_odds", "noise")


def _weigh_chunk(chunk: Observations) -> Evidence:
    """One `vmap` over all pairs of series and form, which traces faster than one inside another."""
    size, forms = chunk.form.shape
    pairs = (
        lax.collapse(field, 0, 2) if name in _PER_FORM else jnp.repeat(field, forms, axis=0)
        for name, field in chunk._asdict().items()
    )
    evidence = jax.vmap(weigh)(Observations(*pairs))
    return Evidence(*(field.reshape(size, forms, *field.shape[1:]) for field in evidence))


def gather_evidence(
    designs: Sequence[Design], mesh: Mesh | None, progress: Callable[[int, int], None] | None
) -> Evidence:
    """The evidence of every design, as numpy arrays shaped [series, form, ...].

    Those with an entry per period are lists, as their lengths differ between series.
    """
    chunks = list(_chunks(designs, on_cpu(mesh), 1 if mesh is None else mesh.size))
    dtype = jax.dtypes.canonicalize_dtype(float)

    def load(chunk: tuple[int, int, np.ndarray]) -> Observations:
        length, size, members = chunk
        rows = [_observations(designs[index], length) for index in members]
        rows += rows[-1:] * (size - len(rows))
        return Observations(**jax.tree.map(lambda *each: np.array(each, dtype), *rows))

    fields: dict[str, Any] = {name: [None] * len(designs) for name in _PER_PERIOD}
    results, done = map_chunks(_weigh_chunk, load, chunks, mesh), 0
    for (_, _, members), result in zip(chunks, results, strict=True):
        for name, values in result._asdict().items():
            if name not in fields:
                fields[name] = np.empty((len(designs), *values.shape[1:]), values.dtype)
            for index, value in zip(members, values, strict=False):
                own = value[..., -designs[index].end :].copy() if name in _PER_PERIOD else value
                fields[name][index] = own
        done += len(members)
        if progress is not None:
            progress(done, len(designs))
    # The filter saw each control's coefficient less its prior mean.
    means = np.array([design.control_mean for design in designs], dtype)
    fields["loadings"][..., :-2, 0] += means[:, None, None, None]
    doubt = np.array([design.history.instrument_doubt for design in designs])[:, None, None, None]
    known = np.array([np.median(d.history.noise[d.history.learned_from]) for d in designs])
    white, drift = fields["noise"][..., 0], fields["noise"][..., 1:3].sum(axis=-1)
    doubt = doubt * (1 + _DRIFT_DOUBT * drift / (drift + white * known[:, None, None, None]))
    fields["gram"] /= doubt[..., None, None].astype(dtype)
    return Evidence(**fields)


def select(evidence: Evidence, rows: list[int]) -> Evidence:
    """Some series' evidence, in increasing order; without a copy if they are consecutive."""
    if rows[-1] - rows[0] == len(rows) - 1:
        return Evidence(*(field[rows[0] : rows[-1] + 1] for field in evidence))
    return Evidence(
        *(
            [field[row] for row in rows] if type(field) is list else field[rows]
            for field in evidence
        )
    )


def _chunks(
    designs: Sequence[Design], cpu: bool, devices: int
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Padded length, padded size and members. Short series join longer ones where that is cheap."""
    ends = np.array([design.end for design in designs])
    lengths = np.maximum(128, 2 ** np.ceil(np.log2(ends))).astype(int)
    lengths = np.where((lengths > 256) & (ends <= lengths * 3 // 4), lengths * 3 // 4, lengths)
    longer = lengths.max()
    for length in np.unique(lengths)[::-1]:
        members = lengths == length
        if members.sum() * (longer - length) < _COMPILE_COST:
            lengths[members] = longer
        else:
            longer = length
    for length in np.unique(lengths).tolist():
        members = np.flatnonzero(lengths == length)
        size = max((_CPU_CHUNK if cpu else _ACCELERATOR_CHUNK) // length, 1)
        if not cpu:
            size = min(size, 4 ** int(np.ceil(np.log2(max(len(members) / devices, 16)) / 2)))
        size *= devices
        for first in range(0, len(members), size):
            yield length, size, members[first : first + size]


def _observations(design: Design, length: int) -> dict[str, Any]:
    """The fields of `Observations`, on the host. Those in `_PER_FORM` start with a form axis."""
    end = design.end

    def padded(values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        result = np.full((*values.shape[:-1], length), fill)
        result[..., length - end :] = values[..., :end]
        return result

    log_price, controls = np.log(design.price[:end]), design.controls(np.arange(end))
    return dict(  # noqa: C408
        form=np.array(Form),
        response=padded(design.responses()[:, :end] - controls @ design.control_mean),
        log_odds=padded(design.log_odds()),
        price=padded(design.price, 1.0),
        started=padded(np.ones(end)),
        observed=padded(design.credit()),
        trusted=padded(design.trusted()),
        exact=padded(design.exact),
        noise=padded(design.noise(), 1.0),
        jump=padded(design.jumps()),
        may_tilt=design.counts is None,
        controls=padded(controls.T).T,
        control_spread=design.control_spread,
        is_yearly=np.append(design.layout.is_yearly, False),
        log_start=(log_price[0] + log_price[:13].mean()) / 2,
        log_start_spread=max(log_price.std(), 0.05),
        log_adaptation_range=np.array(log_adaptation_range(design.layout.periods_per_year)),
        slow_persistence=slow_persistence(design.layout.periods_per_year),
        **design.drift_prior._asdict(),
    )
