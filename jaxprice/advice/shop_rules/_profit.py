"""The expected profit of many plans, in compiled batches."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from ...control.periodic._plan_parts import mean_reward, split, totals
from .._shelves import SETTLING, Shelf, map_shelves, padded

Tasks = Sequence[tuple[int, np.ndarray]]


class ShelfProfit:
    """The `Profit` of these shelves, on average over their markets `draws`.

    Args:
        options: In one call of `alone`'s program, and `plans` in one of `together`'s. Fixed sizes
            let each be compiled once.
    """

    def __init__(
        self,
        shelves: Sequence[Shelf],
        draws: np.ndarray,
        options: int,
        plans: int,
        mesh: Mesh | None,
    ) -> None:
        self.shelves = padded([own._replace(markets=own.markets.some(draws)) for own in shelves])
        self.options, self.plans, self.mesh = options, plans, mesh

    def alone(self, tasks: Tasks) -> list[np.ndarray]:
        return self._map(_alone, tasks, 1, self.options)

    def together(self, tasks: Tasks) -> list[np.ndarray]:
        return self._map(_together, tasks, 0, self.plans)

    def _map(self, program: Callable, tasks: Tasks, shared: int, size: int) -> list[np.ndarray]:
        """Each call takes a task's first `shared` plans and `size` of the rest, as `sequel`."""
        calls: dict[int, list[tuple[int, Shelf]]] = {}
        for number, (at, plans) in enumerate(tasks):
            shelf = self.shelves[at]
            width = len(shelf.regular)
            for first in range(shared, len(plans), size):
                rows = np.r_[:shared, first : first + size].clip(max=len(plans) - 1)
                columns = np.arange(width).clip(max=plans.shape[1] - 1)
                # The last price is repeated on the device, so that the options stay small.
                stack = plans[rows][:, columns].swapaxes(1, 2)
                stack = stack[
                    :, np.arange(len(shelf.plan) - SETTLING + 1).clip(max=plans.shape[2] - 1)
                ]
                calls.setdefault(width, []).append((number, shelf._replace(sequel=stack)))
        parts: list[list[np.ndarray]] = [[] for _ in tasks]
        for own in calls.values():
            numbers, shelves = zip(*own, strict=True)
            for number, part in zip(numbers, map_shelves(program, shelves, self.mesh), strict=True):
                parts[number].append(part)
        whole = [np.concatenate(own, dtype=float) for own in parts]
        return [
            values[(slice(len(plans) - shared), slice(plans.shape[1]))[: values.ndim]]
            for values, (_, plans) in zip(whole, tasks, strict=True)
        ]


def _plans(shelf: Shelf) -> Float[Array, "plans periods n"]:
    return shelf.sequel[:, np.arange(len(shelf.plan)).clip(max=shelf.sequel.shape[1] - 1)]


def _alone(shelf: Shelf) -> Float[Array, "options n"]:
    plans, markets = _plans(shelf), shelf.markets.outlooks(len(shelf.plan), shelf.constant)
    return jax.vmap(totals, (0, 2))(split(*markets, plans[0]), plans[1:]).mean(-1).T


def _together(shelf: Shelf) -> Float[Array, " plans"]:
    markets = shelf.markets.outlooks(len(shelf.plan), shelf.constant)
    return jax.vmap(lambda plan: mean_reward(*markets, plan))(_plans(shelf))
