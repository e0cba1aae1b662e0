"""A value, to the digits that its standard error justifies."""

from math import floor, log10


def with_error(value: float, error: float, rounding: float = 0.0) -> str:
    """Two digits of the error, or one of `rounding` if that is coarser, and the value to match."""
    if not error:
        return f"{value:.6g}"
    last = floor(log10(max(float(f"{error:.1e}"), 10 * rounding, 1e-11 * abs(value)))) - 1
    power = floor(log10(max(abs(value), error)))
    power = power if power >= 5 or power < -3 or last > 0 else 0
    decimals = max(power - last, 0)
    shown = round(value / 10**power, decimals) + 0.0, max(error / 10**power, 10.0**-decimals)
    text = " ± ".join(f"{each:.{decimals}f}" for each in shown)
    return f"({text})e{power}" if power else text
