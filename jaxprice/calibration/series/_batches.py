"""Run the likelihood over a catalogue: a few padded shapes, bounded memory, many devices."""

from collections import Counter
from collections.abc import Callable, Sequence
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
# These are most of the memory, and nothing takes a difference of them that needs 16 digits.
_BULKY = ("loadings", "disagreement", "noise")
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


def padded_shapes(ends: Sequence[int], mesh: Mesh | None) -> list[tuple[int, int]]:
    """For series of these lengths, the padded length and the number of series in one call.

    Short series join longer ones where that is cheap.
    """
    own, cpu, devices = np.array(ends, int), on_cpu(mesh), 1 if mesh is None else mesh.size
    lengths = np.maximum(128, 2 ** np.ceil(np.log2(own))).astype(int)
    lengths = np.where((lengths > 256) & (own <= lengths * 3 // 4), lengths * 3 // 4, lengths)
    longer = lengths.max(initial=0)
    for length in np.unique(lengths)[::-1]:
        members = lengths == length
        # Each series is fitted twice, once for the backtest.
        if 2 * members.sum() * (longer - length) < _COMPILE_COST:
            lengths[members] = longer
        else:
            longer = length
    sizes = {}
    for length, count in Counter(lengths.tolist()).items():
        size = max((_CPU_CHUNK if cpu else _ACCELERATOR_CHUNK) // length, 1)
        if not cpu:
            size = min(size, 4 ** int(np.ceil(np.log2(max(count / devices, 16)) / 2)))
        sizes[length] = size * devices
    return [(length, sizes[length]) for length in lengths.tolist()]


class Weighing:
    """The evidence of some designs. The device starts on it at once, beside the caller's work.

    Attributes:
        failures: By place among the designs, what kept one from the device. Its rows are unset.
    """

    def __init__(
        self, designs: Sequence[Design], shapes: Sequence[tuple[int, int]], mesh: Mesh | None
    ) -> None:
        self.designs, self.dtype = designs, jax.dtypes.canonicalize_dtype(float)
        self.failures: dict[int, Exception] = {}
        self.chunks = []
        for length, size in sorted(set(shapes)):
            members = [at for at, shape in enumerate(shapes) if shape == (length, size)]
            firsts = range(0, len(members), size)
            self.chunks += [(length, size, members[first : first + size]) for first in firsts]
        self.results = map_chunks(_weigh_chunk, self._load, self.chunks, mesh)

    def evidence(self, advance: Callable[[int], None]) -> Evidence | None:
        """Wait for it, and report each number of series done. `None` if no design was weighed.

        The arrays are shaped [series, form, ...]. Those with an entry per period are lists, as
        their lengths differ between series.
        """
        count, fields = len(self.designs), {}
        for (_, _, members), result in zip(self.chunks, self.results, strict=True):
            if result is not None and not fields:
                for name, values in result._asdict().items():
                    dtype = np.float32 if name in _BULKY else values.dtype
                    blank = [None] * count if name in _PER_PERIOD else None
                    fields[name] = blank or np.empty((count, *values.shape[1:]), dtype)
            for row, at in enumerate(members):
                if result is None or at in self.failures:
                    continue
                try:
                    own = _restored(self.designs[at], Evidence(*(part[row] for part in result)))
                    for name, values in own._asdict().items():
                        fields[name][at] = values
                except Exception as error:
                    self.failures[at] = error
            advance(len(members))
        return Evidence(**fields) if fields else None

    def _load(self, chunk: tuple[int, int, list[int]]) -> Observations | None:
        length, size, members = chunk
        rows = {}
        for at in members:
            try:
                rows[at] = _observations(self.designs[at], length)
            except Exception as error:
                self.failures[at] = error
        if not rows:
            return None
        spare = next(iter(rows.values()))
        filled = [rows.get(at, spare) for at in members] + [spare] * (size - len(members))
        fields: Any = {name: np.array([row[name] for row in filled], self.dtype) for name in spare}
        return Observations(**fields)


def _restored(design: Design, own: Evidence) -> Evidence:
    """One series' evidence without the padding, and with the doubts that the filter left out."""
    history, loadings = design.history, own.loadings.copy()
    # The filter saw each control's coefficient less its prior mean.
    loadings[..., :-2, 0] += design.control_mean
    white, drift = own.noise[..., 0], own.noise[..., 1:3].sum(axis=-1)
    known = np.sort(history.noise[history.learned_from])
    known = (known[len(known) // 2] + known[(len(known) - 1) // 2]) / 2
    doubt = history.instrument_doubt * (1 + _DRIFT_DOUBT * drift / (drift + white * known))
    return own._replace(
        loadings=loadings,
        gram=own.gram / doubt[..., None, None],
        weight=own.weight[..., -design.end :].astype(np.float32),
        surprises=own.surprises[..., -design.end :].astype(np.float32),
    )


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
