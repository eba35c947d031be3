import math
from datetime import UTC, datetime

import pytest

from jtdnet.formats.stamps import stamp

MOMENT = datetime(2025, 3, 14, 15, 9, tzinfo=UTC).timestamp()
MIDNIGHT = MOMENT - 15 * 3600 - 9 * 60


@pytest.mark.parametrize(
    "text",
    [
        "2025-03-14 15:09",
        "2025-03-14T15:09:00.000",
        "2025/03/14 15:09:00",
        "2025.03.14 15:09",
        "20250314150900",
        "20250314T1509",
        "2025 3 14 15 9",
        "14 March 2025 15:09",
        "14-Mar-2025 15:09:00",
        "Mar 14, 2025 3:09 PM",
        "March 14, 2025 at 3:09:00 p.m.",
        "Fri Mar 14 15:09:00 2025",
        "2025-03-14 15:09:00 CET",
    ],
)
def test_a_wall_clock(text):
    assert stamp(text) == (MOMENT, MOMENT, True)


@pytest.mark.parametrize(
    "text",
    [
        "2025-03-14T15:09:00Z",
        "2025-03-14T16:09:00+01:00",
        "2025-03-14 10:09:00-0500",
        "2025-03-14 20:39:00 +05:30",
        "2025-03-14 15:09:00 UTC",
        "Fri, 14 Mar 2025 15:09:00 GMT",
        *(f"{MOMENT:.0f}" + "0" * zeros for zeros in (0, 3, 6, 9)),
        f"{MOMENT:.3f}",
    ],
)
def test_a_zone_or_an_epoch(text):
    assert stamp(text) == (pytest.approx(MOMENT, abs=1e-3),) * 2 + (False,)


def test_day_first_and_month_first():
    assert stamp("14.03.2025 15:09").day_first == stamp("3/14/25 3:09 PM").month_first == MOMENT
    assert math.isnan(stamp("14.03.2025").month_first) and math.isnan(stamp("3/14/25").day_first)
    assert stamp("03/04/2025")[:2] == (MIDNIGHT + 20 * 86_400, MIDNIGHT - 10 * 86_400)
    assert stamp("3/14/25 12:00 AM").month_first == MIDNIGHT


@pytest.mark.parametrize("text", ["Total", "", "March 14", "2025-02-30", "2025-03-14 25:00"])
def test_what_is_no_stamp(text):
    assert all(map(math.isnan, stamp(text)[:2]))
