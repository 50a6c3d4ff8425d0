"""Orders under the column names that shop systems document."""

import collections
import datetime
import random
from types import SimpleNamespace

import numpy as np
import pytest

from tests.sales.helpers import MONDAY, noted, read, refused, text

PRODUCTS = {"LAMP-1": ("Lamp", 18), "RUG-2": ("Rug", 45), "": ("Candle", 6)}


def orders():
    """Orders of up to three lines. Weeks 3 and 7 have a fifth off; some orders fell through."""
    rng, lines = random.Random(0), []
    for number in range(1001, 1401):
        week = (number - 1001) // 40
        time = datetime.datetime.combine(MONDAY, datetime.time(9)) + datetime.timedelta(
            days=7 * week + number % 7, minutes=rng.randrange(600)
        )
        state = rng.choice(["paid"] * 8 + ["cancelled", "refunded"])
        own = []
        for place, sku in enumerate(rng.sample(list(PRODUCTS), rng.randint(1, 3))):
            name, level = PRODUCTS[sku]
            price, units = level + week % 3, rng.choice([1, 1, 1, 2, 3])
            gross = price * units
            off = round(gross * 0.2 * (week in (3, 7)), 2)
            # One product has no code at all, and the others lack theirs now and then.
            code = sku if rng.random() < 0.9 else ""
            amounts = {"price": price, "units": units, "gross": gross, "off": off}
            order = {"number": number, "week": week, "time": time, "state": state, "place": place}
            own.append(SimpleNamespace(sku=sku, code=code, name=name, **order, **amounts))
        for line in own:
            line.order_off = round(sum(one.off for one in own), 2)
            line.subtotal = round(sum(one.gross for one in own) - line.order_off, 2)
        lines += own
    return lines


LINES = orders()


def shopify(line, coupon=False):
    once = lambda value: value if line.place == 0 else ""
    later = f"{line.time + datetime.timedelta(4)} -0500"
    return {
        "Name": f"#{line.number}",
        "Email": f"{line.number % 50}@example.com",
        "Financial Status": once("refunded" if line.state == "refunded" else "paid"),
        "Paid at": once(later),
        "Fulfillment Status": once("fulfilled"),
        "Fulfilled at": once(later),
        "Accepts Marketing": once(["yes", "no"][line.number % 2]),
        "Currency": once("USD"),
        "Subtotal": once(line.subtotal),
        "Shipping": once(4.99),
        "Taxes": once(round(0.1 * line.subtotal, 2)),
        "Total": once(round(1.1 * line.subtotal + 4.99, 2)),
        "Discount Code": once("SALE" * bool(line.off)),
        "Discount Amount": once(line.order_off),
        "Created at": f"{line.time} -0500",
        "Lineitem quantity": line.units,
        "Lineitem name": line.name,
        "Lineitem price": f"{line.price:.2f}",
        "Lineitem compare at price": 99,
        "Lineitem sku": line.code,
        "Lineitem requires shipping": ["true", "false"][line.number % 3 == 0],
        "Lineitem taxable": "true",
        "Lineitem fulfillment status": "pending",
        "Billing Name": once("A Customer"),
        "Shipping Country": once("US"),
        "Cancelled at": once(later * (line.state == "cancelled")),
        "Refunded Amount": once(0),
        "Vendor": "Us",
        "Location": "",
        "Id": once(5550000000 + line.number),
        "Lineitem discount": 0 if coupon else line.off,
        "Receipt Number": "",
    }


def woocommerce(line):
    return {
        "Order Number": line.number,
        "Order Status": {"paid": "Completed"}.get(line.state, line.state.title()),
        "Order Date": f"{line.time:%Y-%m-%d %H:%M}",
        "First Name (Billing)": "A",
        "City (Billing)": ["Leeds", "York"][line.number % 2],
        "Payment Method Title": "Card",
        "Cart Discount Amount": line.order_off,
        "Order Subtotal Amount": line.subtotal + line.order_off,
        "Order Shipping Amount": 4.99,
        "Order Total Amount": line.subtotal + 4.99,
        "SKU": line.code,
        "Item #": line.place + 1,
        "Item Name": line.name,
        "Quantity (- Refund)": line.units,
        "Item Cost": line.price,
        "Coupon Code": "SALE" * bool(line.off),
        "Discount Amount": line.order_off or "",
        "Discount Amount Tax": 0,
    }


def woocommerce_by_item(line):
    return {
        "order_id": line.number,
        "order_number": line.number,
        "order_date": line.time,
        "paid_date": line.time + datetime.timedelta(3),
        "status": {"paid": "wc-processing"}.get(line.state, f"wc-{line.state}"),
        "discount_total": line.order_off,
        "order_total": line.subtotal + 4.99,
        "order_currency": "EUR",
        "item_id": 3 * line.number + line.place,
        "item_name": line.name,
        "item_sku": line.code,
        "item_quantity": line.units,
        "item_subtotal": line.gross,
        "item_subtotal_tax": 0.2 * line.gross,
        "item_total": line.gross - line.off,
    }


def square(line):
    sign = 1 if line.state == "paid" else -1
    dollars = lambda amount: f"{'-' * (sign * amount < 0)}${abs(amount):,.2f}"
    return {
        "Date": f"{line.time:%m/%d/%y}",
        "Time": f"{line.time:%H:%M:%S}",
        "Time Zone": "Eastern Time (US & Canada)",
        "Category": "Home",
        "Item": line.name,
        "Qty": sign * float(line.units),
        "Price Point Name": "",
        "SKU": line.code,
        "Gross Sales": dollars(line.gross),
        "Discounts": dollars(-line.off),
        "Net Sales": dollars(line.gross - line.off),
        "Tax": dollars(0.08 * line.gross),
        "Transaction ID": f"t{line.number}x",
        "Payment ID": f"p{line.number}x",
        "Event Type": "Payment" if sign > 0 else "Refund",
        "Location": "Main St",
        "Unit": "ea",
        "Count": sign,
        "GTIN": "",
    }


def amazon(line):
    status = "Shipped" if line.state == "paid" else "Cancelled"
    return {
        "amazon-order-id": f"112-{line.number:07}-1234567",
        "merchant-order-id": "",
        "purchase-date": f"{line.time:%Y-%m-%dT%H:%M:%S}+00:00",
        "last-updated-date": f"{line.time + datetime.timedelta(5):%Y-%m-%dT%H:%M:%S}+00:00",
        "order-status": status,
        "sales-channel": "Amazon.com",
        "product-name": line.name,
        "sku": line.sku or line.name,
        "asin": f"B0{line.name}",
        "item-status": status,
        "quantity": line.units,
        "currency": "USD",
        "item-price": line.gross,
        "item-tax": round(0.08 * line.gross, 2),
        "shipping-price": 4.99,
        "gift-wrap-price": "",
        "item-promotion-discount": line.off or "",
        "ship-promotion-discount": 4.99,
        "ship-state": "NY",
        "is-business-order": ["true", "false"][line.number % 3 == 0],
        "order-item-id": 3 * line.number + line.place,
    }


def shopify_with_coupons(line):
    return shopify(line, coupon=True)


def export(write, lines=LINES, **dialect):
    rows = [write(line) for line in lines]
    return text([row.values() for row in rows], list(rows[0]), **dialect)


def assert_true_sales(sales, lines):
    units, prices = collections.Counter(), {}
    for line in lines:
        units[line.sku or line.name, line.week] += line.units
        prices[line.sku or line.name, line.week] = (line.gross - line.off) / line.units
    assert [one.product for one in sales.series] == ["Candle", "LAMP-1", "RUG-2"]
    for one in sales.series:
        assert one.units.tolist() == [units[one.product, week] for week in range(10)]
        np.testing.assert_allclose(one.price, [prices[one.product, week] for week in range(10)])
        assert np.isnan(one.cost).all()
    assert (sales.times[0], sales.covariate_names) == (str(MONDAY), ())


@pytest.mark.parametrize(
    "write", [shopify, shopify_with_coupons, woocommerce, woocommerce_by_item, square, amazon]
)
def test_an_export_needs_no_option(write):
    sales = read(export(write, delimiter="\t" if write is amazon else ","))
    assert_true_sales(sales, [line for line in LINES if line.state == "paid"])


def test_a_filter_overrules_the_status():
    content = export(woocommerce)
    assert noted(read(content), "--where 'Order Status=*'")
    assert_true_sales(read(content, where="Order Status=*"), LINES)
    unrefunded = [line for line in LINES if line.state != "refunded"]
    for where in ("order status=completed,cancelled", "order_status!=Refunded"):
        assert_true_sales(read(content, where=where), unrefunded)
    in_york = [line for line in LINES if line.state == "paid" and line.number % 2]
    assert_true_sales(read(content, where={"City (Billing)": ["York"]}), in_york)
    refused(content, 'No row has "Hull"', '"York" or "Leeds"', where="City (Billing)=Hull")
    refused(content, "--where", "store=2,5", where="York")


@pytest.mark.parametrize(
    "header, sold, unsold",
    [
        ("outcome", "ok", "CANCELED"),
        ("is_void", 0, 1),
        ("Payment Status", "partially_refunded", "Failed"),
    ],
)
def test_other_marks_of_a_sale_that_fell_through(header, sold, unsold):
    mark = lambda line: {header: sold if line.state == "paid" else unsold}
    content = export(lambda line: {**woocommerce(line), "Order Status": "", **mark(line)})
    assert_true_sales(read(content), [line for line in LINES if line.state == "paid"])


def test_sizes_with_no_code_stay_apart():
    sized = lambda line: {**square(line), "SKU": "", "Item": "Tea", "Price Point Name": line.name}
    names = [one.product for one in read(export(sized)).series]
    assert names == ["Tea / Candle", "Tea / Lamp", "Tea / Rug"]


def test_order_numbers_are_never_products():
    kept = ("Name", "Created at", "Lineitem quantity", "Lineitem price")
    bare = lambda line: {name: shopify(line)[name] for name in kept}
    assert [one.name for one in read(export(bare)).series] == ["all"]


def test_a_till_with_no_quantities_counts_its_lines():
    till = lambda line: {
        "receipt": line.number,
        "time": line.time,
        "item": line.name,
        "amount": line.price,
    }
    repeated = [line for line in LINES for _ in range(line.units)]
    sales = read(export(till, repeated))
    assert sum(one.units.sum() for one in sales.series) == len(repeated)
    assert sales.series[0].price[:3].tolist() == [6, 7, 8] and noted(sales, "each line as one unit")


def test_lines_are_not_counted_where_the_file_knows_better():
    till = lambda line: {"time": line.time, "item": line.name, "price": line.price}
    total = sum(line.units for line in LINES)
    with_totals = read(export(lambda line: {**till(line), "total": line.gross}))
    assert sum(one.units.sum() for one in with_totals.series) == total
    unnamed = export(lambda line: {**till(line), "amount": line.units})
    refused(unnamed, '"amount" could be one', "--units none")
    assert sum(one.units.sum() for one in read(unnamed, units="none").series) == len(LINES)


def test_a_column_of_currencies_keeps_them_apart():
    abroad = lambda line: {**amazon(line), "currency": ["USD", "CAD"][line.number % 4 == 0]}
    refused(export(abroad), "another currency", "--where")
    assert len(read(export(abroad), where="currency=usd").series) == 3


def test_a_product_rung_up_twice_does_not_make_its_amount_the_orders():
    till = lambda line: {
        "receipt": f"{line.number}-{line.name}",
        "time": line.time,
        "item": line.name,
        "amount": line.price,
    }
    sales = read(export(till, [line for line in LINES for _ in range(line.units)]))
    assert sales.series[0].price[:3].tolist() == [6, 7, 8]
