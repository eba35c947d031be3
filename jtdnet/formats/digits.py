"""Writing many numbers as text, several times faster than formatting them one by one."""

import numpy as np

FOUR_DIGITS = np.array([b"%04d" % number for number in range(10_000)]).view(np.uint32)
POWERS = 10.0 ** np.arange(-308, 309)
EXPONENTS = np.array([b"e%+03d" % power for power in range(-308, 309)], "S5").view(np.uint8)


def csv_lines(values: np.ndarray, digits: int) -> bytes:
    """Finite `[rows, columns]`, each written like `-1.2340e+03` with 5, 9 or 13 significant digits.

    That form has a fixed width, so all numbers' characters can be made at once.
    """
    flat = np.asarray(values, np.float64).ravel()
    size = np.abs(flat)
    power = np.floor(np.log10(np.where(size > 1e-290, size, 1))).astype(np.int32)
    whole = np.rint(size * POWERS.take(308 + digits - 1 - power)).astype(np.int64)
    rounded_up = whole >= 10**digits
    whole[rounded_up] //= 10
    power += rounded_up

    fours = np.empty((len(flat), digits // 4), np.uint32)
    for place in reversed(range(digits // 4)):
        rest = whole // 10_000
        fours[:, place], whole = FOUR_DIGITS.take(whole - rest * 10_000), rest
    text = np.empty((len(flat), digits + 8), np.uint8)
    text[:, 0], text[:, 1], text[:, 2] = (flat < 0) * ord("-"), whole + ord("0"), ord(".")
    text[:, 3:-6] = fours.view(np.uint8)
    text[:, -6:-1] = EXPONENTS.reshape(-1, 5).take(power + 308, 0)
    text[:, -1] = ord(",")
    text[values.shape[1] - 1 :: values.shape[1], -1] = ord("\n")
    return text.tobytes().replace(b"\0", b"")
