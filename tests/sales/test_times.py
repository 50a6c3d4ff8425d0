from datetime import date, timedelta

import pytest

from tests.sales.helpers import (
    HEADER,
    MONDAY,
    assert_holds,
    changed,
    noted,
    read,
    refused,
    shop,
    text,
    weeks,
)

ROWS = shop(weeks(70))
MONTHS = [date(2021 + month // 12, month % 12 + 1, 1) for month in range(30)]


def written(rows, pattern):
    return changed(rows, "date", pattern if callable(pattern) else lambda day: f"{day:{pattern}}")


def under(header, rows):
    return text(rows, [header, *HEADER[1:]])


@pytest.mark.parametrize(
    "pattern",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%y-%m-%d", "%Y/%m/%d", "%Y%m%d"),
        *("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%A, %B %dth %Y", "%Y年%m月%d日", "w/c %d/%m/%Y"),
        *("%G-W%V", "%GW%V", "W%V %G", "KW %V/%G", "%G-W%V-1", "%G%V", "%G-%V"),
        *("%Y-%m-%d 00:00:00", "%Y-%m-%dT23:30:00.000-05:00", "%m/%d/%Y 12:00 AM"),
        lambda day: (day - date(1899, 12, 30)).days,
        lambda day: (day - date(1970, 1, 1)).days * 86_400,
        lambda day: f"{day} - {day + timedelta(6)}",
    ],
)
def test_spellings_of_weeks(pattern):
    sales = read(written(ROWS, pattern)[::-1])
    assert_holds(sales, ROWS)
    assert (sales.period, sales.periods_per_year) == ("week", 365.25 / 7)


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y-%m", "%m/%Y", "%b %Y", "%b-%y", "%Y%m", "%YM%m", "%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y"),
        lambda day: f"{day:%B %Y}".replace("March", "März").replace("August", "août"),
    ],
)
def test_spellings_of_months(pattern):
    sales = read(written(shop(MONTHS), pattern))
    assert_holds(sales, shop(MONTHS))
    assert (sales.period, sales.periods_per_year) == ("month", 12)


@pytest.mark.parametrize(
    "header, pattern, times",
    [
        ("Year,Week", "%G,%V", weeks(70)),
        ("month,year", "%b,%Y", MONTHS),
        ("year,month,day", "%Y,%m,%d", weeks(70)),
        ("year,quarter", lambda day: f"{day.year},Q{day.month // 3 + 1}", MONTHS[::3]),
    ],
)
def test_a_time_in_several_columns(header, pattern, times):
    assert_holds(read(under(header, written(shop(times), pattern)).replace('"', "")), shop(times))


def test_day_or_month_first_is_asked_when_nothing_settles_it():
    rows = shop(MONTHS[:12])
    content = written(rows, "%d/%m/%Y")
    refused(content, '"01/02/2021" (row 3', "2021-02-01 or 2021-01-02", "--date-order")
    assert_holds(read(content, date_order="dmy"), rows)
    assert read(content, date_order="mdy").period == "day"


def test_dates_in_two_orders_are_refused():
    refused(written(ROWS[:70], "%d/%m/%Y") + written(ROWS[70:], "%m/%d/%Y"), "not all in one order")


@pytest.mark.parametrize("pattern", ["%d-%b", "%b %d", "%d/%m", "%B"])
def test_dates_without_a_year_are_refused(pattern):
    refused(written(shop(), pattern), "with their year")


DAYS = [MONDAY + timedelta(day) for day in range(90)]


@pytest.mark.parametrize(
    "times, period, per_year",
    [
        (DAYS, "day", 365.25),
        ([day for day in DAYS if day.weekday() < 5], "day", 365.25),
        (weeks(9) + weeks(60)[50:], "week", 365.25 / 7),
        (weeks(40)[::2], "2 weeks", 365.25 / 14),
        (weeks(80)[::4], "4 weeks", 365.25 / 28),
        ([month - timedelta(1) for month in MONTHS], "month", 12),
        ([month + timedelta(-month.weekday() % 7) for month in MONTHS], "month", 12),
        (MONTHS[::3], "3 months", 4),
        ([date(year, 12, 31) for year in range(1990, 2020)], "year", 1),
        (range(1990, 2020), "year", 1),
    ],
)
def test_spacing(times, period, per_year):
    sales = read(shop(times))
    assert (sales.period, sales.periods_per_year) == (period, per_year)
    assert_holds(sales, shop(times))


def test_a_report_a_day_late_keeps_its_week():
    late = [day + timedelta(week % 9 == 4) for week, day in enumerate(weeks(70))]
    assert_holds(read(shop(late)), ROWS)


def test_uneven_dates_need_a_period():
    twice_a_month = [month.replace(day=day) for month in MONTHS for day in (1, 15)]
    refused(shop(twice_a_month), "not evenly spaced", "--period")
    assert len(read(shop(twice_a_month), period="month").series[0].times) == 30


def test_period_numbers_take_their_length_from_the_header_or_the_option():
    rows = shop(range(5, 25))
    assert read(under("Month", rows)).period == "month"
    assert read(under("day", shop(range(0, 140, 7)))).period == "week"
    assert_holds(read(under("period", written(rows, "Week {}".format))), rows)
    refused(under("period", rows), "--period")
    sales = read(under("period", rows), period="quarter")
    assert (sales.periods_per_year, sales.series[0].times[0]) == (4, 5)


def test_week_numbers_that_start_again_each_year_are_refused():
    refused(under("week", written(ROWS, "%V")), "same product and time", "year")


def test_series_share_one_calendar_and_keep_their_own_lengths():
    long, short = read(shop(weeks(70), ["a"]) + shop(weeks(70)[60:65], ["b"])).series
    assert (long.first_period, len(long.price), short.first_period, len(short.price)) == (
        0,
        70,
        60,
        5,
    )


@pytest.mark.parametrize(
    "slip", ["2204-01-01", "0224-01-01", "9999-12-31", "2042-01-06", "2024-02-30"]
)
def test_a_mistyped_date_costs_only_its_row(slip):
    sales = read([*ROWS[:8], [slip, *ROWS[8][1:]], *ROWS[9:]])
    assert_holds(sales, ROWS[:8] + ROWS[9:])
    assert noted(sales, f'"{slip}" (row 10')


def test_one_date_in_the_other_order_costs_only_its_row():
    rows = written(ROWS, "%d/%m/%Y")
    rows[1][0] = f"{ROWS[1][0]:%m/%d/%Y}"
    assert_holds(read(rows), ROWS[:1] + ROWS[2:])


def test_mistyped_years_allocate_no_centuries():
    rows = shop(weeks(70))
    rows[:9] = [[row[0].replace(year=2204), *row[1:]] for row in rows[:9]]
    first, second = read(rows).series
    assert "mistyped year" in first.problem and len(first.times) == 61
    assert second.problem is None


def counted_through(lengths):
    return [(year, part + 1) for year, length in lengths.items() for part in range(length)]


@pytest.mark.parametrize(
    "header, pattern, lengths",
    [
        ("year,week", "{},{}", {2022: 52, 2023: 53, 2024: 52}),
        ("fiscal year,fiscal week", "FY{},W{}", {19: 52, 20: 52, 21: 10}),
        ("year,week", "{}/99,{}", {2017: 53, 2018: 10}),
        ("Financial Year,Week", "{}/24,{}", {2023: 53, 2024: 10}),
        ("week", "{}-W{:02}", {2023: 53, 2024: 10}),
        ("yearweek", "{}{:02}", {2023: 53, 2024: 10}),
        ("year,week", "Year {},{}", {1: 52, 2: 53, 3: 10}),
        ("year,period", "{},P{}", {2023: 13, 2024: 13}),
    ],
)
def test_retail_years_follow_on_without_a_gap(header, pattern, lengths):
    rows = shop([pattern.format(*time) for time in counted_through(lengths)], ["a"])
    options = {"period": "4 weeks"} if "period" in header else {}
    sales = read(under(header, rows).replace('"', ""), **options)
    assert_holds(sales, rows, times=False)
    assert sales.series[0].recorded.all()


@pytest.mark.parametrize(
    "header, pattern, taken",
    [
        ("Ship Date,Order Date", lambda day: f"{day + timedelta(day.day % 5)},{day}", "Order Date"),
        (
            "delivered,Purchase Date",
            lambda day: f"{day + timedelta(9)},{day:%m/%d/%y}",
            "Purchase Date",
        ),
        ("week start,week end", lambda day: f"{day},{day + timedelta(6)}", "week start"),
        ("weekend,month,stamp", lambda day: f"{day.day % 3},{day.month},{day}", "stamp"),
        ("week,when", "%V,%d.%m.%y", "when"),
        ("day,year,week", "%A,%G,%V", "year, week"),
        ("time,Sale Day", "12:00,%Y-%m-%d", "Sale Day"),
    ],
)
def test_the_time_is_chosen_by_its_cells_as_well_as_its_name(header, pattern, taken):
    sales = read(under(header, written(ROWS, pattern)).replace('"', ""))
    assert sales.columns["time"] == taken
    assert_holds(sales, ROWS)


def test_a_totals_row_does_not_hide_that_weeks_start_again():
    content = under("year,week", written(ROWS, "%G,%V")).replace('"', "") + ",4135,Total,9,9,9,9\n"
    assert_holds(read(content), ROWS)


def test_a_running_count_needs_no_year():
    rows = shop([f"{week},Year 1,Q{week // 14 + 1}" for week in range(1, 21)])
    assert read(under("week,Years,Quarters", rows).replace('"', "")).times == tuple(range(1, 21))


def test_a_monthly_series_among_weekly_ones_is_not_read_as_weekly():
    sales = read(ROWS + shop([date(2024, month, 1) for month in range(1, 13)], ["monthly"]))
    assert [one.problem is None for one in sales.series] == [True, True, False]


def test_repeated_totals_count_once_and_differing_ones_are_left_out():
    sales = read(ROWS + ROWS[:30])
    assert_holds(sales, ROWS)
    assert noted(sales, "30 duplicate rows")
    doubled = lambda count: read([*ROWS, *([*row[:3], 1, 1.25, 0] for row in ROWS[5:][:count])])
    assert_holds(doubled(1), ROWS[:5] + ROWS[6:])
    assert noted(doubled(1), "Two rows differ for the period 2023-12-11 (rows 7, 142)")
    assert [one.problem is None for one in doubled(6).series] == [False, True]


def test_days_are_gathered_into_whole_weeks_on_request():
    rows = shop(DAYS[2:], ["a"])
    rows[14][3] = ""
    sales = read(rows, period="week")
    (series,) = sales.series
    assert (series.times[0], len(series.times)) == ("2023-11-13", 11)
    assert series.units[0] == sum(row[3] for row in rows[5:12])
    assert series.price[0] == sorted(row[2] for row in rows[5:12])[3]
    assert str(series.units[1]) == "nan"
    assert noted(sales, "11 rows in a first or last period")
    refused(ROWS, "cannot be shared out evenly", period="month")


def test_months_are_gathered_into_calendar_quarters():
    rows = shop(MONTHS[1:], ["a"])
    (series,) = read(rows, period="quarter").series
    assert (series.times[0], series.units[0]) == ("2021-04-01", sum(row[3] for row in rows[2:5]))


@pytest.mark.parametrize("start, step", [(date(2020, 1, 6), 1), (date(2023, 11, 6), 7)])
def test_six_digits_are_dates_where_that_spaces_them_best(start, step):
    days = [start + timedelta(step * period) for period in range(70)]
    (one,) = read(under("Sold On", shop([f"{day:%y%m%d}" for day in days], ["a"]))).series
    assert one.times == tuple(map(str, days))
    months = [f"{year}{month:02}" for year in (2010, 2011) for month in range(1, 13)]
    assert read(under("date", shop(months, ["a"]))).period == "month"
