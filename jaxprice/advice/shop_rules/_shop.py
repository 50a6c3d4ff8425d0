"""A rule book applied to a catalogue: which series each entry names."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError
from ...sales._sales import Sales
from ._book import Entry, RuleBook
from ._links import Group, Link, components
from ._terms import Item, Lattice, Support, Terms

# For each series on sale, its prices without advice: current and regular.
Held = Mapping[int, tuple[float, ...]]

ZONE = "--zone"


class Product(NamedTuple):
    """What the rules need to know of a series that can be priced.

    Attributes:
        terms: Its current price, and the limits that the options of `recommend` set.
    """

    terms: Terms
    regular: float
    cost: float
    support: Support


class Shop:
    """The entries by series, each of which is known by its place in the catalogue.

    Attributes:
        ties: Series that share a price, each set with its rule.
        ladders: The entry, the low series and the high one.
    """

    def __init__(self, book: RuleBook, sales: Sales) -> None:
        self.book, self.series = book, sales.series
        everyone = range(len(self.series))
        name = lambda index: self.series[index].product or self.series[index].name
        by_name = _grouped(everyone, name)

        def named(entry: Entry, key: str = "match") -> list[int]:
            return sorted(i for product in entry.matches(by_name, key) for i in by_name[product])

        self.entries: dict[int, list[Entry]] = defaultdict(list)
        for entry in book.product:
            for index in named(entry):
                self.entries[index].append(entry)

        zoned = [index for index in everyone if self.series[index].zone is not None]
        zones = _grouped(zoned, lambda index: (self.series[index].zone, name(index)))
        ties = [(ZONE, members) for members in zones.values()]
        for entry in book.same_price:
            ties += [(entry.name, line) for line in self._by_store(named(entry)).values()]
        self.ties = [(rule, members) for rule, members in ties if len(members) > 1]

        self.ladders: list[tuple[Entry, int, int]] = []
        for entry in book.ladder:
            lows, highs = named(entry, "low"), self._by_store(named(entry, "high"))
            pairs = [(i, j) for i in lows for j in highs.get(self.series[i].store, [])]
            if not pairs:
                raise InputError(f"In the rules, {entry.name}: no store sells both. Remove it.")
            self.ladders += [(entry, *pair) for pair in pairs]

        self.stores = list(self._by_store(everyone).values()) if "max_changes" in book.shop else []

        def category(index: int) -> tuple:
            # Were the level held in each store of a zone, the cheapest would set it for all.
            own = self.series[index]
            place = (own.store, None) if own.zone is None else (None, own.zone)
            return place, name(index) if sales.price_alone else own.category

        is_held = "max_average_change" in book.shop
        self.categories = list(_grouped(everyone, category).values()) if is_held else []

    @property
    def is_empty(self) -> bool:
        return not (any(self.book) or self.ties)

    @property
    def costs(self) -> dict[int, float]:
        """The new costs. Of several entries, the last counts."""
        entries = ((i, entry) for i, own in self.entries.items() for entry in own)
        return {i: entry.values["cost"] for i, entry in entries if "cost" in entry.values}

    @property
    def joined(self) -> list[Sequence[int]]:
        """The sets of series that a rule joins."""
        pairs = [(low, high) for _, low, high in self.ladders]
        return [*(members for _, members in self.ties), *pairs, *self.stores, *self.categories]

    def terms(self, products: Mapping[int, Product], held: Held) -> dict[int, Terms]:
        """Each product's own rules. A ladder to a series that gets no advice is a bound."""
        terms = {index: self._own_terms(index, product) for index, product in products.items()}
        for entry, low, high in self.ladders:
            ratio = 1 - entry.values.get("min_gap", 0)
            if low in terms and high not in terms and high in held:
                terms[low] = terms[low].within(0, ratio * min(held[high]), entry.name)
            elif high in terms and low not in terms and low in held:
                terms[high] = terms[high].within(max(held[low]) / ratio, math.inf, entry.name)
        return terms

    def groups(
        self,
        products: Mapping[int, Product],
        terms: Mapping[int, Terms],
        shelves: Sequence[Sequence[int]],
    ) -> list[Group]:
        """The series of `terms`, in groups that share neither a rule nor a shelf."""
        ties, links = [members for _, members in self.ties], self._links(products, terms)
        parts = components(list(terms), [*ties, *shelves, *(link.members for link in links)])
        part_of = {index: number for number, part in enumerate(parts) for index in part}
        items, own_links = [[] for _ in parts], [[] for _ in parts]
        for members in components(list(terms), ties):
            supports = [products[index].support for index in members]
            items[part_of[members[0]]].append(Item(members, [terms[i] for i in members], supports))
        for link in links:
            own_links[part_of[link.members[0]]].append(link)
        return list(map(Group, items, own_links))

    def _own_terms(self, index: int, product: Product) -> Terms:
        shop, terms = self.book.shop, product.terms
        endings, margins = (shop.get("endings"), "endings"), []
        for entry in self.entries.get(index, []):
            for key, value in entry.values.items():
                rule = f"{key} in {entry.name}"
                if key == "min_price":
                    terms = terms.within(value, math.inf, rule)
                elif key == "max_price":
                    terms = terms.within(0, value, rule)
                elif key == "max_move":
                    reach = value * product.regular
                    terms = terms.within(product.regular - reach, product.regular + reach, rule)
                elif key == "fixed" and value:
                    terms = terms.within(terms.current, terms.current, rule)
                elif key == "min_margin":
                    margins.append((value, rule))
                elif key == "endings":
                    endings = value, rule
        if not margins and "min_margin" in shop:
            margins = [(shop["min_margin"], "min_margin")]
        for margin, rule in margins:
            terms = terms.within(product.cost / (1 - margin), math.inf, rule)
        return terms._replace(
            endings=(Lattice.of_endings(endings[0]), endings[1]) if endings[0] else None,
            min_change=shop.get("min_change", 0.0),
        )

    def _links(self, products: Mapping[int, Product], terms: Mapping[int, Terms]) -> list[Link]:
        links, shop = [], self.book.shop
        for entry, low, high in self.ladders:
            if low in terms and high in terms:
                weights = np.array([1, entry.values.get("min_gap", 0) - 1]) / terms[high].current
                links.append(Link("ladder", entry.name, (low, high), weights.tolist(), (0, 0)))
        for category in self.categories:
            if members := [index for index in category if index in terms]:
                units = np.array([np.nansum(self.series[index].units) for index in members])
                regular = np.array([products[index].regular for index in members])
                weights = (units / (units @ regular)).tolist()
                bases = (regular * (1 + shop["max_average_change"])).tolist()
                links.append(Link("average", "max_average_change", members, weights, bases))
        for store in self.stores:
            members, most = [index for index in store if index in terms], shop["max_changes"]
            if len(members) > most:
                now = [terms[index].current for index in members]
                links.append(Link("changes", "max_changes", members, [1] * len(now), now, most))
        return links

    def _by_store(self, indices: Iterable[int]) -> dict[str | None, list[int]]:
        return _grouped(indices, lambda index: self.series[index].store)


def _grouped(indices: Iterable[int], key: Callable[[int], Any]) -> dict[Any, list[int]]:
    groups = defaultdict(list)
    for index in indices:
        groups[key(index)].append(index)
    return dict(groups)
