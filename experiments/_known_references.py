"""Sales from the exact law of the reference price, and a brute-force filter, in SciPy alone."""

import numpy as np
from scipy import stats


def promotions(generator, periods, regular=1.0):
    """Prices that drift, with a deep cut in one period of five."""
    level = np.repeat(generator.uniform(0.85, 1.15, periods // 6 + 1), 6)[:periods]
    cut = (generator.random(periods) < 0.2) * generator.uniform(0.1, 0.35, periods)
    return regular * level * (1 - cut)


def next_law(reference, price, adaptation, volatility):
    """The degrees of freedom, non-centrality and scale of the next reference price."""
    scale = volatility**2 * -np.expm1(-adaptation) / (4 * adaptation)
    return 4 * adaptation * price / volatility**2, reference * np.exp(-adaptation) / scale, scale


def references(generator, prices, adaptation, volatility, start=1.0):
    path = [start]
    for price in prices[:-1]:
        if volatility == 0:
            path.append(price + np.exp(-adaptation) * (path[-1] - price))
        else:
            degrees, centrality, scale = next_law(path[-1], price, adaptation, volatility)
            path.append(scale * generator.noncentral_chisquare(degrees, centrality))
    return np.array(path)


def grid_filter(prices, density, adaptation, volatility, start=1.0, cells=300):
    """The log-likelihood and the filtered means. `density(t, r)` is that of period t's units.

    `density` must broadcast. One transition matrix is built for each distinct price.
    """
    scale = volatility**2 / (2 * adaptation)
    reach = 7 * np.sqrt(scale * prices.max())
    low, high = (
        max(min(prices.min(), start) - reach, 0),
        max(prices.max(), start) + reach + 6 * scale,
    )
    # Even in the square root, where the noise is of one size.
    roots = np.linspace(np.sqrt(low), np.sqrt(high), cells + 1)
    grid = ((roots[1:] + roots[:-1]) / 2) ** 2

    def moves(origins, price):
        degrees, centrality, scale = next_law(origins[:, None], price, adaptation, volatility)
        masses = stats.ncx2.pdf(grid / scale, degrees, centrality) * np.diff(roots**2) / scale
        if low == 0:
            # The density can be infinite at 0.
            masses[:, :8] = np.diff(stats.ncx2.cdf(roots[:9] ** 2 / scale, degrees, centrality))
        return masses / masses.sum(axis=1, keepdims=True)

    matrices = {price: moves(grid, price) for price in np.unique(prices)}
    total, means = np.log(density(0, np.array([start]))[0]), [start]
    belief = moves(np.array([start]), prices[0])[0]
    densities = density(np.arange(len(prices))[:, None], grid)
    for period in range(1, len(prices)):
        belief = belief * densities[period]
        total += np.log(belief.sum())
        belief /= belief.sum()
        means.append(belief @ grid)
        belief = belief @ matrices[prices[period]]
    return total, np.array(means)
