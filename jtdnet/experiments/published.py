"""Published values. They are shown beside ours, and never used to compute them."""

from typing import Any


def _table(horizons: list[Any], rows: dict[int, list[float]]) -> dict[tuple[int, Any, str], float]:
    columns = [(horizon, method) for horizon in horizons for method in ("MC", "TD")]
    return {
        (steps, *column): value
        for steps, row in rows.items()
        for column, value in zip(columns, row, strict=True)
    }


# Sutton & Tanner (2004).
TABLES = {
    "table1": _table(
        [1, 2, 5, 10, 25],
        {
            50: [0.205, 0.205, 0.219, 0.172, 0.234, 0.159, 0.249, 0.139, 0.297, 0.129],
            100: [0.124, 0.124, 0.133, 0.100, 0.160, 0.098, 0.168, 0.079, 0.187, 0.068],
            150: [0.089, 0.089, 0.103, 0.073, 0.121, 0.076, 0.130, 0.063, 0.153, 0.054],
            200: [0.076, 0.076, 0.084, 0.060, 0.109, 0.065, 0.112, 0.056, 0.118, 0.049],
        },
    ),
    "table2": _table(
        [1, 2, 3, 4],
        {
            100: [0.153, 0.153, 0.222, 0.182, 0.253, 0.195, 0.285, 0.185],
            200: [0.019, 0.019, 0.092, 0.044, 0.142, 0.054, 0.196, 0.062],
            300: [0.000, 0.000, 0.040, 0.000, 0.089, 0.013, 0.139, 0.017],
            400: [0.000, 0.000, 0.019, 0.000, 0.055, 0.000, 0.093, 0.000],
            500: [0.000, 0.000, 0.019, 0.000, 0.038, 0.000, 0.062, 0.000],
        },
    ),
    "table3": _table(
        ["all"], {50: [53.48, 17.21], 100: [30.81, 4.50], 150: [19.26, 1.57], 200: [11.69, 0.14]}
    ),
}

# Steps to an RMSE of 0.05, after Tanner & Sutton (2005). These are second-hand, from
# results/REPORT.md in the repository btanner/td-networks.
TRACES: dict[str, dict[Any, str]] = {
    "ring5": {0.0: "over 150,000", 1.0: "under 10,000"},
    "ring8": {0.0: "fails", 0.5: "solves it", 1.0: "solves it"},
    "cycle6": {0.0: "fails", 0.25: "189,000", 0.5: "32,000"},
    "cycle6-history": dict.fromkeys([2, 3, 4], "history solves it"),
}

# By (alpha, lambda), for Sutton, Rafols & Koop (2005): the mean of the 10 raw runs in the
# repository jrrafols/TD-Networks.
COMPASS = {
    setting: dict(zip([10_000, 30_000, 50_000, 100_000, 250_000], values, strict=True))
    for setting, values in {
        (0.05, 0): [0.274, 0.203, 0.123, 0.075, 0.066],
        (0.05, 1): [0.272, 0.107, 0.086, 0.070, 0.064],
        (0.01, 0): [0.304, 0.259, 0.240, 0.193, 0.070],
    }.items()
}

# By (alpha, lambda): the mean and standard error of 400 runs of an independent NumPy loop.
COLLISION: dict[tuple, tuple[float, float]] = {
    (2**-7, 0.0): (0.314, 0.16 / 20),
    (2**-5, 0.0): (0.316, 0.16 / 20),
    (2**-7, 0.9): (0.102, 0.04 / 20),
    (2**-5, 0.9): (0.240, 0.14 / 20),
}
