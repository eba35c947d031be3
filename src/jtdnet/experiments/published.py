"""The values printed in Sutton & Tanner (2004). They are shown beside ours, and never used."""

from typing import Any


def _table(horizons: list[Any], rows: dict[int, list[float]]) -> dict[tuple[int, Any, str], float]:
    columns = [(horizon, method) for horizon in horizons for method in ("MC", "TD")]
    return {
        (steps, *column): value
        for steps, row in rows.items()
        for column, value in zip(columns, row, strict=True)
    }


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
