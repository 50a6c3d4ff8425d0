"""What a header says that its column holds.

Headers are compared without case, accents, spaces or punctuation. A header has a meaning only when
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
_LINE = "line|item|product"
_PER_UNIT = f"unit|per|each|item|product|avg|average|mean|median|in|kg|{_PERIODIC}|{CURRENCIES}"
_PRICE = "prices?|(?:einzel|stuck|verkaufs)?preis|prix|precio|prezzo|preco|prijs|pris|cena|цена"
_PLAIN = f"{_PER_UNIT}|our|own|my|unitaire|unitario|lineitem|shelf|current|new"
_TAX = "(?:vat|tax|taxes|gst|mwst)"
_NET = f"net|netto|(?:ex|excl|excluding|before|pre|wo|without){_TAX}|afterdiscounts?|lessrefunds?"
_GROSS = f"gross|brutto|(?:inc|incl|including|after|with){_TAX}|(?:before|pre)discounts?"
_PAID = (
    f"{_NET}|sales?|sell|selling|sold|paid|actual|final|promo|promotional|discounted|checkout"
    "|charged|effective|reali[sz]ed|transaction|offer|special|customer|now|aktions"
)
_LISTED = (
    f"{_GROSS}|list|listen|regular|normal|base|retail|full|original|standard|catalog(?:ue)?|was"
)
_MONEY = (
    "revenues?|sales?|turnover|takings|amount|amt|total|subtotal|proceeds|gmv|money|spent|spend"
    "|(?:sales?|line)value|ext(?:ended)?price|umsatz|erlose?|betrag|summe|gesamt(?:preis)?"
    "|chiffredaffaires|montant|ventes|ventas|importe|ingresos|vendite|vendas|omzet|выручка"
)
_OF_MONEY = f"{_MONEY}|{_LINE}|orderline|ordered|paid|in|our|own|my|{_PERIODIC}|{CURRENCIES}"
_DISCOUNT = "discounts?|disc|markdowns?|rabatt|nachlass|remise|descuento|sconto|desconto|korting"
_PERCENT = "pct|percent|percentage|prozent|perc"
_OF_DISCOUNT = f"{_LINE}|promo|promotion|price|applied|avg|average|in|off"
_AMOUNT = f"amount|amt|value|total|betrag|{CURRENCIES}"
_UNITS = (
    "units|unitsales|unitsold|qty|quantity|quantities|volume|sold|demand|pieces|pcs|salescount"
    "|menge|anzahl|absatz|stuck|stuckzahl|quantite|cantidad|unidades|quantita|quantidade"
    "|aantal|antal|ilosc|количество"
)
_OF_UNITS = (
    "total|sales?|sold|units?|order|ordered|net|number|num|no|of|items?|in|kg|our|own|my|"
    + _PERIODIC
)
_COST = (
    "costs?|cogs|(?:cost|purchase|wholesale|buy|buying|supplier)price|(?:stuck)?kosten"
    "|einkaufspreis|cout|costo|coste|custo"
)
_RIVAL = "rivals?|competitors?|competition|comp|their|other|opponent"
_NUMBER = "id|no|nr|num|number|nbr|code|key"
_ITEM = "product|item|article|artikel|produit|producto|produkt|prodotto|produto|variant|товар"
_OF_ITEM = f"{_ITEM}|lineitem|productvariant"
_STORE = "store|shop|outlet|branch|location|site|filiale|magasin|tienda|loja"
_SALE = "invoice|order|transaction|receipt|ticket|bill|basket|rechnungs?|facture|factura"
_DATE = "date|dates|datetime|timestamp|datum|fecha|дата"
_COUNTER = f"{_NUMBER}|index|idx|of|iso|fiscal|financial|fin|trading|retail|calendar|sales?"
_UNDONE = "cancell?ed|voided|void|refunded|returned|storniert"


def _around(core: str, qualifiers: str) -> str:
    # With no bound, words that overlap could make a long header very slow to match.
    return f"(?:{qualifiers}){{0,5}}(?:{core})(?:{qualifiers}){{0,5}}"


def _with(word: str, pattern: str) -> str:
    return f"(?=.*(?:{word}))(?:{pattern})"


_PATTERNS = {
    # Amazon's item-price is for the whole line. Shopify's Lineitem price is for one unit.
    "price or total": "(?!lineitemprice)"
    + _with("item|line|total", _around(_PRICE, f"line|item|total|{CURRENCIES}")),
    "paid price": _with(_PAID, _around(_PRICE, f"{_PLAIN}|{_PAID}")) + "|asp",
    "plain price": _around(_PRICE, _PLAIN),
    "list price": _with(_LISTED, _around(_PRICE, f"{_PLAIN}|{_PAID}|{_LISTED}"))
    + "|msrp|rrp|mrp|uvp",
    "price letter": "p",
    "rival price": _around(_RIVAL, f"{_PRICE}|{_PER_UNIT}|lowest|best|min"),
    "net revenue": _with(_NET, _around(f"{_MONEY}|orderline", f"{_OF_MONEY}|{_NET}")) + "|nrevenue",
    "revenue": _around(_MONEY, _OF_MONEY),
    "gross revenue": _with(_GROSS, _around(_MONEY, f"{_OF_MONEY}|{_GROSS}")),
    "order total": f"(?:{_SALE}|cart|grand)(?:total|subtotal|amount|value)+|value",
    "discount share": _with(
        f"{_PERCENT}|rate|share|depth|ratio|fraction",
        _around(_DISCOUNT, f"{_OF_DISCOUNT}|{_PERCENT}|rate|share|depth|ratio|fraction"),
    )
    + f"|(?:{_PERCENT})off",
    "unit discount": _with("unit|each", _around(_DISCOUNT, f"{_AMOUNT}|per|unit|each")),
    "discount amount": _with(
        f"{_AMOUNT}|lineitem|itempromotion|discounts",
        _around(_DISCOUNT, f"{_OF_DISCOUNT}|{_AMOUNT}"),
    ),
    "discount": _around(_DISCOUNT, _OF_DISCOUNT),
    "order discount": f"(?:order|cart|basket|invoice)(?:total)?(?:{_DISCOUNT})(?:{_AMOUNT})?",
    "percentage": f".*(?:{_PERCENT}).*",
    "of a product": f".*(?:{_ITEM}).*",
    "other price": f"(?!.*(?:{_RIVAL}|fuel|cost|ship|tax|min|max|old|previous)).*(?:{_PRICE}).*",
    "of a line": ".*(?:line|item).*",
    "kept units": "(?:quantity|qty)lessrefunds?",
    "units": _around(_UNITS, _OF_UNITS),
    "line units": _around(_UNITS, f"{_OF_UNITS}|{_LINE}|purchased|transaction|invoiced|verkaufte?"),
    "periodic sales": f"(?:{_PERIODIC})sales|move|q",
    "sales": _around("sales?|ventes|ventas|vendite|vendas", "total|net|gross|our|own|my"),
    "count": "(?:item|unit)?count|items|(?:number|num|no)(?:of)?items|(?:quantity|qty)shipped",
    "cost": _around(
        _COST,
        f"{_PER_UNIT}|marginal|variable|wholesale|purchase|landed|standard|unitaire|unitario",
    ),
    "total cost": _around(f"{_COST}|costof(?:goods|sales)(?:sold)?", f"total|line|{CURRENCIES}"),
    # What WooCommerce calls the price of one unit.
    "item cost": "itemcost",
    "date": _around(_DATE, f"{_SALE}|sales?|sold|of|week|month|period|start|end|ending|utc|local")
    + "|(?:week|month|period)(?:start|starting|end|ending|beginning|commencing|of)"
    + f"|(?:{_SALE}|sale)time|(?:created|sold|ordered)(?:at|on)|ds|dt",
    "sale date": f".*(?:{_SALE}|sale|sold|purchase|trans|txn|created|placed|bestell|kauf|beleg).*",
    "other date": ".*(?:ship|deliver|dispatch|fulfil|paid|pay|settle|due|updat|modif|cancel|refund"
    "|return|complet|clos|expir|birth|launch|export|print|load|liefer|versand|livraison).*",
    "start": ".*(?:start|begin|commenc|from|since|effective|gultigab).*|ab",
    "end": "(?:valid|effective|price|date)?(?:to|until|till|thru|through|ends?|expir(?:y|es))"
    "(?:date|on|at|week)?|(?:week|month|period)end(?:ing)?(?:date)?|(?:gultig)?bis",
    "day": _around("days?|tag|jour|dia", _COUNTER),
    "week": _around("weeks?|wk|woche|kw|kalenderwoche|semaine|semana", f"{_COUNTER}|year") + "|fw",
    "month": _around("months?|monat|mois|mes", f"{_COUNTER}|year|name"),
    "quarter": _around("quarters?|qtr|quartal|trimestre", f"{_COUNTER}|year"),
    "year": _around("years?|yr|jahr|annee|ano", _COUNTER) + "|fy",
    "period": _around("periods?|periode|periodo|time|step|zeit|uhrzeit", _COUNTER) + "|t",
    "product code": f"(?:{_OF_ITEM}|seller)?(?:sku|upc|ean|gtin|asin|plu|barcode|stockcode)"
    f"(?:{_NUMBER})?|(?:{_ITEM})(?:{_NUMBER}|nummer)",
    "product name": f"(?:{_OF_ITEM}|sku)(?:s|name|title)?",
    "description": f"(?:{_ITEM})?(?:description|desc|bezeichnung)|name|title|brand|code|model",
    "variation": "pricepointname|(?:product|item)?variation(?:name)?",
    "value": "values?|wert|valeur|valor",
    "row labels": "rowlabels|zeilenbeschriftungen|etiquettesdelignes|etiquetasdefila",
    "store": f"(?:{_STORE})(?:s|name|{_NUMBER})?",
    "place": f"(?:region|market|city|state|country|area|zone|territory)(?:name|{_NUMBER})?",
    "invoice": f"(?:amazon|sales?)?(?:{_SALE}|sale|txn|bestell|beleg|bon)(?:{_NUMBER}|nummer|ref)"
    "|invoice|receipt|transaction|ordername",
    "reference": "name|order|number|ref|reference|code",
    "status": ".*(?:status|statut|estado)|(?:order|payment|transaction)?state"
    "|(?:event|transaction|order|line|sale)?type",
    "undone": f"(?:is|was|order|date)?(?:{_UNDONE}|return|refund)(?:flag|at|on|date)?"
    "|cancel(?:lation)?date",
    "currency": "(?:order)?currency(?:code)?|wahrung|devise|moneda",
    "customer": f"(?:customer|client|buyer|user|cashier|payment)(?:name|type|method|{_NUMBER})?",
    "order detail": ".*(?:acceptsmarketing|requiresshipping|taxable|businessorder)|isiba|isprime",
    "category": f"(?:{_ITEM}|main)?(?:category|categories|[ck]ategori[ae]|warengruppe)"
    f"(?:name|desc|{_NUMBER})?|cat(?:{_NUMBER})|(?:{_ITEM})(?:group|family)",
    "subcategory": f"(?:{_ITEM})?sub(?:category|class|department)(?:name|desc|{_NUMBER})?",
    "department": f"(?:department|dept|abteilung|rayon)(?:name|desc|{_NUMBER})?",
    "out of stock": "(?:is|was)?(?:outofstock|oos|stockouts?|soldout|ausverkauft)"
    "(?:flag|share|rate|pct|percent)?",
    "in stock": "(?:is|was)?(?:instock|available|availability|onshelf)(?:flag|share|rate|pct)?",
    "index": r"unnamed\d*|column\d+|index|indexlevel\d|level\d|row|rowid|rownames|id|x|no"
    "|order|line|",
}
PRICES = ("paid price", "plain price", "price or total", "list price", "price letter")
REVENUES = ("net revenue", "revenue", "gross revenue")
DISCOUNTS = ("discount share", "unit discount", "discount amount", "discount", "order discount")
UNITS = ("kept units", "units", "line units", "periodic sales", "sales", "count")
COUNTERS = ("day", "week", "month", "quarter", "year", "period")
TIMES = ("date", *COUNTERS)
ITEMS = ("product code", "product name", "description")
PLACES = ("store", "place")
CATEGORIES = ("category", "subcategory", "department")
MEASURES = (*PRICES, *REVENUES, *UNITS, *DISCOUNTS, "cost")
_FAMILIES = (TIMES, PRICES, (*UNITS, *REVENUES), ITEMS, ("store",), ("cost",), ("rival price",))
_BRACKETS = re.compile(r"[(\[].*[)\]]")
_SUMMARY = re.compile(r"^(?:sum|average|avg|mean|max|min|summe|mittelwert) (?:of|von) ", re.I)
# Signs that are words to some meanings, and mere punctuation to the rest.
_SIGNS = {"#": " no ", "%": " pct ", "(-": "(less "}
_READ_SIGNS = ("invoice", "percentage", "discount share", "kept units", "net revenue")
_NOT_A_COUNT = re.compile(rf"[$€£¥₹%]|\b(?:{CURRENCIES})\b", re.IGNORECASE)
_LONGEST = 80


def plain(text: str) -> str:
    """The text in lower case, without accents."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@functools.lru_cache(maxsize=4096)
def squashed(header: str) -> str:
    return "".join(filter(str.isalnum, plain(header)))


def words(header: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)))


@functools.lru_cache(maxsize=4096)
def _spellings(header: str, with_signs: bool) -> frozenset[str]:
    header = _SUMMARY.sub("", header)
    for sign, word in _SIGNS.items() if with_signs else ():
        header = header.replace(sign, word)
    return frozenset({squashed(header), squashed(_BRACKETS.sub("", header)) or squashed(header)})


@functools.lru_cache(maxsize=1 << 16)
def means(header: str, meaning: str) -> bool:
    is_count = meaning in ("units", "line units")
    if len(header) > _LONGEST or (is_count and _NOT_A_COUNT.search(header)):
        return False
    spellings = _spellings(header, meaning in _READ_SIGNS)
    return any(re.fullmatch(_PATTERNS[meaning], one) for one in spellings)


@functools.lru_cache(maxsize=1 << 14)
def means_any(header: str, *meanings: str) -> bool:
    return any(means(header, one) for one in meanings)


def meaning_any(headers: Iterable[str], *meanings: str) -> list[str]:
    """The headers that have one of the meanings."""
    return [header for header in headers if means_any(header, *meanings)]


def time_unit(header: str) -> str | None:
    """The length of period that a header names, if it names one."""
    units = ("day", "week", "month", "quarter", "year")
    return next((unit for unit in units if means(header, unit)), None)


def header_score(cells: Iterable[str], named: Iterable[str]) -> int:
    """How many roles some cells would fill as headers, counting the columns that the user named."""
    cells = [cell for cell in cells if len(cell) <= _LONGEST]
    wanted = {squashed(name) for name in named}
    others = [cell for cell in cells if squashed(cell) not in wanted]
    roles = sum(any(means_any(cell, *family) for cell in others) for family in _FAMILIES)
    return len(cells) - len(others) + roles
