"""The simulated shop, advised once for all the tests."""

import functools

import jaxprice as jp
from jaxprice.advice._demo import simulated_shop

AWKWARD_NAMES = {
    "Coffee beans": '</script><img src=x onerror="document.title=1">',
    "Green tea": "=1+1;@SUM(A1)",
    "Honey": "[bold red]Miel d'été[/] :smile:",
    "Olive oil": "Oil \x1b[2J{{ 7 * 7 }}",
    "Sea salt": "007",
}


@functools.cache
def shop_fit():
    return jp.calibrate(simulated_shop(0))


@functools.cache
def awkward_advice():
    shop = simulated_shop(0)
    return jp.recommend(shop | {"product": [AWKWARD_NAMES[name] for name in shop["product"]]})
