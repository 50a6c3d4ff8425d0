import numpy as np

import jaxprice as jp


def test_tuna_keeps_its_gaps(real_data):
    sales = jp.read_sales(real_data / "tuna.csv")
    assert (sales.period, sales.covariate_names) == ("week", ("display",))
    assert [series.recorded.sum() for series in sales.series] == [338] * 7
    star_kist = sales.series[-1]
    assert (star_kist.name, len(star_kist.times)) == ("Star Kist 6oz", 398)
    assert star_kist.units[:2].tolist() == [20347, 44351]


def test_orange_juice_has_a_series_for_each_store_and_product(real_data):
    sales = jp.read_sales(real_data / "orange_juice.csv")
    assert (len(sales.series), sales.store_column) == (913, "store")
    assert sales.covariate_names == ("deal", "feature")
    assert sum(series.recorded.sum() for series in sales.series) == 106_139


def test_online_retail_is_gathered_into_weeks(real_data):
    sales = jp.read_sales(real_data / "online_retail.csv", margin=0.4)
    assert (len(sales.series), sales.period, sales.covariate_names) == (10, "week", ())
    for series in sales.series:
        np.testing.assert_allclose(series.cost, 0.6 * np.nanmedian(series.price))
