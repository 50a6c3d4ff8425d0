import jaxprice as jp


def linear_market(kind=jp.ReferencePriceMarket, **changes):
    """Chen, Hu and Zhang's market, with any parameter changed."""
    values = {"intercept": 10.0, "slope": 8.0, "reference_effect": 5.0} | {
        "adaptation": 0.5,
        "volatility": 0.2**0.5,
        "discount_rate": 0.01,
        "cost": 0.0,
    }
    values |= changes
    demand = [values.pop(name) for name in ("intercept", "slope", "reference_effect")]
    return kind(jp.LinearDemand(*demand), **values)
