"""What a header says that its column holds.

Headers are compared without case, accents, spaces or punctuation. A header has a role only when
every word in it fits, so "Unit Price (EUR)" is a price and "Fuel_Price" is not.
"""

import functools
import re
import unicodedata
from collections.abc import Iterable

CURRENCIES = (
    "usd|eur|euro|euros|gbp|chf|jpy|cny|rmb|inr|cad|aud|nzd|sek|nok|dkk|pln|czk|huf|brl|mxn|zar"
    "|rub|try|krw|sgd|hkd|dollars?"
)
_PERIODIC = "daily|weekly|monthly|quarterly|yearly|annual"
_PER_UNIT = f"unit|per|each|item|product|avg|average|mean|median|in|kg|{_PERIODIC}|{CURRENCIES}"
_PRICE = "prices?|(?:einzel|stuck|verkaufs)?preis|prix|precio|prezzo|preco|prijs|pris|cena|цена"
_PLAIN = f"{_PER_UNIT}|our|own|my|unitaire|unitario"
_CHARGED = f"{_PLAIN}|sales?|sell|selling|sold|net|paid|actual|final|shelf|current|promo|discounted"
_LISTED = f"{_CHARGED}|list|regular|base|retail|gross|full|original|standard"
_RIVAL = "rivals?|competitors?|competition|comp|their|other|opponent"
_NUMBER = "id|no|nr|num|number|nbr|code|key"
_ITEM = "product|item|article|artikel|produit|producto|produkt|prodotto|produto|variant|товар"
_STORE = "store|shop|outlet|branch|location|site|filiale|magasin|tienda|loja"
_SALE = "invoice|order|transaction|receipt|ticket|bill|basket|rechnungs?|facture|factura"
_DATE = "date|dates|datetime|timestamp|datum|fecha|дата"
_COUNTER = f"{_NUMBER}|index|idx|of|iso|fiscal|calendar|sales?"


def _around(core: str, qualifiers: str) -> str:
    return f"(?:{qualifiers})*(?:{core})(?:{qualifiers})*"


_PATTERNS = {
    "plain price": _around(_PRICE, _PLAIN),
    "charged price": _around(_PRICE, _CHARGED) + "|asp",
    "listed price": _around(_PRICE, _LISTED) + "|p",
    "rival price": _around(_RIVAL, f"{_PRICE}|{_PER_UNIT}|lowest|best|min"),
    "units": _around(
        "units|unitsales|unitsold|qty|quantity|quantities|volume|sold|demand|pieces|pcs|salescount"
        "|menge|anzahl|absatz|stuck|stuckzahl|quantite|cantidad|unidades|quantita|quantidade"
        "|aantal|antal|ilosc|количество",
        "total|sales?|sold|units?|order|ordered|net|number|num|no|of|items?|in|kg|our|own|my|"
        + _PERIODIC,
    ),
    "periodic sales": f"(?:{_PERIODIC})sales|move|q",
    "sales": _around("sales?|ventes|ventas|vendite|vendas", "total|net|gross|our|own|my"),
    "cost": _around(
        "costs?|cogs|(?:cost|purchase|wholesale|buy|buying|supplier)price|(?:stuck)?kosten"
        "|einkaufspreis|cout|costo|coste|custo",
        f"{_PER_UNIT}|marginal|variable|wholesale|purchase|landed|standard|unitaire|unitario",
    ),
    "date": _around(_DATE, f"{_SALE}|sales?|sold|of|week|month|period|start|end|ending|utc|local")
    + "|(?:week|month|period)(?:start|starting|end|ending|beginning|commencing|of)"
    + f"|(?:{_SALE}|sale)time|(?:created|sold|ordered)at|ds|dt",
    "day": _around("days?|tag|jour|dia", _COUNTER),
    "week": _around("weeks?|wk|woche|kw|kalenderwoche|semaine|semana", f"{_COUNTER}|year"),
    "month": _around("months?|monat|mois|mes", f"{_COUNTER}|year|name"),
    "quarter": _around("quarters?|qtr|quartal|trimestre", f"{_COUNTER}|year"),
    "year": _around("years?|yr|jahr|annee|ano", _COUNTER),
    "period": _around("periods?|periode|periodo|time|step|zeit|uhrzeit", _COUNTER) + "|t",
    "product code": f"(?:{_ITEM})?(?:sku|upc|ean|gtin|asin|plu|barcode|stockcode)(?:{_NUMBER})?"
    f"|(?:{_ITEM})(?:{_NUMBER}|nummer)",
    "product name": f"(?:{_ITEM}|sku)(?:s|name|title)?",
    "description": f"(?:{_ITEM})?(?:description|desc|bezeichnung)|name|title|brand|code|model",
    "store": f"(?:{_STORE})(?:s|name|{_NUMBER})?",
    "place": f"(?:region|market|city|state|country|area|zone|territory)(?:name|{_NUMBER})?",
    "invoice": f"(?:{_SALE}|sale|txn)(?:{_NUMBER}|nummer|ref)|invoice|receipt|transaction",
    "customer": f"(?:customer|client|buyer|user|cashier|payment)(?:name|type|method|{_NUMBER})?",
    "category": f"(?:{_ITEM}|main)?(?:category|categories|[ck]ategori[ae]|warengruppe)"
    f"(?:name|desc|{_NUMBER})?|cat(?:{_NUMBER})|(?:{_ITEM})(?:group|family)",
    "subcategory": f"(?:{_ITEM})?sub(?:category|class|department)(?:name|desc|{_NUMBER})?",
    "department": f"(?:department|dept|abteilung|rayon)(?:name|desc|{_NUMBER})?",
    "out of stock": "(?:is|was)?(?:outofstock|oos|stockouts?|soldout|ausverkauft)"
    "(?:flag|share|rate|pct|percent)?",
    "in stock": "(?:is|was)?(?:instock|available|availability|onshelf)(?:flag|share|rate|pct)?",
    "percentage": ".*(?:pct|percent|percentage|prozent|perc)(?:off)?|(?:pct|percent).*",
    "index": r"unnamed\d*|column\d+|index|indexlevel\d|level\d|row|rowid|rownames|id|x|no"
    "|order|line|",
}
_FAMILIES = (
    ("date", "day", "week", "month", "quarter", "year", "period"),
    ("listed price", "charged price"),
    ("units", "periodic sales", "sales"),
    ("product code", "product name", "description"),
    ("store",),
    ("cost",),
    ("rival price",),
)
_BRACKETS = re.compile(r"[(\[].*[)\]]")
_NOT_A_COUNT = re.compile(rf"[$€£¥₹%]|\b(?:{CURRENCIES})\b", re.IGNORECASE)
_LONGEST = 80


def plain(text: str) -> str:
    """The text in lower case, without accents."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def squashed(header: str) -> str:
    return "".join(filter(str.isalnum, plain(header)))


def words(header: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)))


@functools.lru_cache(maxsize=4096)
def means(header: str, meaning: str) -> bool:
    if len(header) > _LONGEST or (meaning == "units" and _NOT_A_COUNT.search(header)):
        return False
    spellings = {squashed(header), squashed(_BRACKETS.sub("", header)) or squashed(header)}
    return any(re.fullmatch(_PATTERNS[meaning], spelling) for spelling in spellings)


def meaning_any(headers: Iterable[str], *meanings: str) -> list[str]:
    """The headers that have one of the meanings."""
    return [header for header in headers if any(means(header, one) for one in meanings)]


def time_unit(header: str) -> str | None:
    """The length of period that a header names, if it names one."""
    units = ("day", "week", "month", "quarter", "year")
    return next((unit for unit in units if means(header, unit)), None)


def header_score(cells: Iterable[str], named: Iterable[str]) -> int:
    """How many roles a row would fill as the header, counting the columns that the user named."""
    cells = [cell for cell in cells if 0 < len(cell) <= _LONGEST and not cell[0].isdigit()]
    wanted = {squashed(name) for name in named}
    others = [cell for cell in cells if squashed(cell) not in wanted]
    return len(cells) - len(others) + sum(bool(meaning_any(others, *one)) for one in _FAMILIES)
