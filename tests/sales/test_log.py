import io

import numpy as np
import pytest

import jaxprice as jp
from jaxprice.report._reading import describe_reading

HEADER = "time,price,rival_price,units\n"


def log(content, **options):
    return jp.read_log(io.BytesIO(content.encode("utf-16")), **options)


def test_one_bad_row_costs_only_itself_and_a_filter_picks_the_product():
    rows = [f"{hour},{sku},5,{'call' if hour == 3 else 6},1" for hour in range(9) for sku in "ab"]
    content = "\n".join(["time,sku,price,rival price,units", *rows])
    read = jp.read_log(io.StringIO(content), where="sku=a")
    assert read.time.tolist() == [0, 1, 2, 4, 5, 6, 7, 8]
    assert any('"call" (row 8' in note for note in read.notes)


def test_numbers_are_kept_as_they_are_and_sorted():
    read = log(
        "Log\n\nt;Our Price;Competitor price;Qty;note\n"
        "0,25;10 €;11;1;a\n2000,5;9,5 €;9;0;\n0,25;8 €;11;2;\nTotal;;;3;\n"
    )
    assert (read.time.tolist(), read.time_unit) == ([0.25, 0.25, 2000.5], None)
    assert (read.price.tolist(), read.units.tolist()) == ([10, 8, 9.5], [1, 2, 0])
    assert describe_reading(read)[1:3] == [
        'Columns: time = "t"; price = "Our Price"; rival price = "Competitor price"; '
        'units = "Qty".',
        'Left out: "note".',
    ]


@pytest.mark.parametrize(
    "header, first, second",
    [
        ("timestamp", "2024-03-31T00:00+01:00", "2024-03-31T07:00:00+02:00"),
        ("date,time", "30/03/2024,11:00 PM", "31/03/2024,5:00 AM"),
    ],
)
def test_timestamps_are_days(header, first, second):
    read = log(f"{header},price,rival,units\n{second},3,4,0\n{first},1,2,0\n")
    assert read.time_unit == "day"
    np.testing.assert_allclose(read.time - 19_812, [23 / 24, 29 / 24])


def test_a_log_from_newest_to_oldest_reverses_its_ties():
    assert log(HEADER + "2,4,1,0\n1,3,1,0\n1,2,1,0\n").price.tolist() == [2, 3, 4]


def test_blank_prices_repeat_and_every_change_is_counted():
    read = log(HEADER + "1,5,,1\n2,,6,2\n3,7,0,\n3,7,0,\n4,8,9,-1\n")
    assert (read.price.tolist(), read.rival_price.tolist()) == ([5, 7, 8], [6, 6, 9])
    np.testing.assert_array_equal(read.units, [2, np.nan, np.nan])
    assert len(read.notes) == 5


def test_a_dict_of_arrays():
    columns = {name: np.arange(1.0, 4) + i for i, name in enumerate(HEADER.strip().split(","))}
    assert jp.read_log(columns).rival_price.tolist() == [3, 4, 5]


@pytest.mark.parametrize(
    "content, phrase",
    [
        ("time,price,units\n1,2,3\n", "--rival-price"),
        (HEADER + "1,2,3,4\n2,two,3,4\n3,2,3,4\n", "row 3"),
        (HEADER + "1,2,3,4\nsoon,2,3,4\n3,2,3,4\n", "not a time"),
        (HEADER + "1,2,,4\n", "above zero"),
        ("sku," + HEADER + "a,1,2,3,4\nb,1,2,3,4\n", "one product"),
    ],
)
def test_faults(content, phrase):
    with pytest.raises(jp.InputError, match=phrase):
        log(content)
