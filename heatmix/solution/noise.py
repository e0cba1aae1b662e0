"""What noise in the readings does to a reconstruction."""

from dataclasses import dataclass

from heatmix.arrays import Array


@dataclass(frozen=True)
class NoiseBands:
    """Two standard deviations of each heater's curve, from the noise alone."""

    times: Array
    widths: dict[str, Array]
