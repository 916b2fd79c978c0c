"""Numbers as text, rounded as physicists round, and as plain data."""

from __future__ import annotations

import math
from decimal import Decimal
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hepcount.distributions.interval import Interval


def format_number(value: float, scale: float | None = None) -> str:
    """`value` down to the third significant digit of `scale`, which is its uncertainty or else itself."""
    scale = abs(value if scale is None else scale)
    if value == 0 or not math.isfinite(value):
        return f"{value:g}" if value else "0"
    if scale == 0 or not math.isfinite(scale):
        scale = abs(value)
    return _to_place(value, third_place(scale))


def format_measurement(value: float, error: float) -> str:
    """``value +- error`` by the Particle Data Group's rule; an exact value gets at least four digits."""
    if error == 0:
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e13 else f"{value + 0.0:.4g}"
    if not (math.isfinite(error) and math.isfinite(value)):
        return f"{value:.3g} +- {error:.3g}"
    place = pdg_place(error)
    if _leading_digits(error) >= 950:
        error = float(f"1e{place + 1}")
    return f"{_to_place(value, place)} +- {_to_place(error, place)}"


def pdg_place(error: float) -> int:
    """The power of ten of an error's last digit: two digits up to 354, one up to 949, then 1.0."""
    exponent = _exponent(error, 3)
    return exponent - 1 if _leading_digits(error) < 355 else exponent


def third_place(value: float) -> int:
    """The power of ten of a number's third significant digit."""
    return _exponent(value, 3) - 2


def format_level(cl: float) -> str:
    """A level as a percentage, with two digits of its distance from 100% or from 0."""
    distance = 100 * min(cl, 1 - cl)
    decimals = max(1, 1 - _exponent(distance, 2)) if distance > 0 else 1
    return f"{100 * cl:.{decimals}f}".rstrip("0").rstrip(".") + "%"


def format_ends(interval: Interval, scale: float | None = None) -> str:
    """'[0 (boundary), 3.92]', rounded to `scale` or else to the half width."""
    scale = scale or (interval.upper - interval.lower) / 2
    ends = (interval.lower, interval.lower_at_boundary), (interval.upper, interval.upper_at_boundary)
    texts = []
    for end, at_boundary in ends:
        is_lost = 0 < scale < math.inf and loses_digits(end, interval.lower, interval.upper, third_place(scale))
        text = format_number(end, None if is_lost else scale)
        texts.append(f"{text} (boundary)" if at_boundary and math.isfinite(end) else text)
    return f"[{', '.join(texts)}]"


def loses_digits(end: float, lower: float, upper: float, place: int) -> bool:
    """Whether rounding leaves under two digits of an end of an interval that spans decades, such as [1.44, 1000]."""
    return lower * upper > 0 and abs(end) < 10.0 ** (place + 1)


def plural(count: float, noun: str) -> str:
    """'1 bin', '3 bins'."""
    number = f"{count:,.0f}" if float(count).is_integer() else f"{count:,.2f}"
    return f"{number} {noun}{'' if count == 1 else 's'}"


def plain(value: Any) -> Any:
    """Nested data as strict JSON holds it: lists, dicts and numbers, with None for what is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _leading_digits(value: float) -> int:
    return int(f"{abs(value):.2e}"[:4].replace(".", ""))


def _exponent(value: float, digits: int) -> int:
    return int(f"{value:.{digits - 1}e}".split("e")[1])


def _to_place(value: float, place: int) -> str:
    rounded = round(float(value), -place) + 0.0
    if -8 <= place <= 4 and abs(rounded) < 1e13:
        return f"{rounded:.{max(0, -place)}f}"
    return scientific(value, place)


def scientific(value: float, place: int) -> str:
    """`value` with an exponent, down to the digit whose power of ten is `place`."""
    rounded = round(float(value), -place) + 0.0
    # The shortest decimal form has the true exponent: in binary, 1e-11 lies just below its power of ten.
    return f"{rounded:.{max(0, Decimal(repr(rounded)).adjusted() - place)}e}" if rounded else "0"
