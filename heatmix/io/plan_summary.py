"""The first lines of a plan's report, which answer the request in its own units."""

from dataclasses import replace

from heatmix.io.units import units_of
from heatmix.model.model import Model
from heatmix.solution.report import Report


def headline(report: Report, model: Model, is_met: bool) -> str:
    domain, asked = model.domain, model.asked
    units = units_of(replace(domain, length_unit="m") if domain.looks_si else domain)
    seconds, joules = units.time, units.heat
    degrees = units.temperature if domain.states_units or not domain.looks_si else "°"
    end = f"t = {model.horizon:.6g}{seconds}"
    aim = "the target" if model.target.constant is None else f"{model.target.constant:g}{degrees}"
    if asked.band and asked.hold:
        arrival = f"from t = {model.horizon - asked.hold:.6g}{seconds}"
        what = f"Within {report.hold_max:.4g}{degrees} of {aim} {arrival}, and held until {end}"
    elif asked.band:
        what = f"Within {report.hold_max:.4g}{degrees} of {aim} at {end}"
    elif asked.steers:
        what = f"Within {report.final_rms:.4g}{degrees} of {aim} at {end}, as a root mean square"
    elif report.tracking_rms is not None:
        what = f"Within {report.tracking_rms:.4g}{degrees} of the profile, as a root mean square"
    else:
        what = f"Up to {end}"
    lines = [f"{what}, for {report.energy:.5g}{joules}."]
    if not is_met:
        lines.insert(0, "What was asked is NOT MET, and the warning says why. This is the nearest:")
    for name, own in (report.limits or {}).items():
        worst = f"{own['worst']:.5g}{degrees} at t = {own['time']:.5g}{seconds}"
        lines.append(f"{name}: at worst {worst}, against a limit of {own['limit']:.5g}{degrees}.")
    for piece in report.segments or ():
        levels = (
            f"{name} {a:.5g}" + ("" if a == b else f" to {b:.5g}")
            for name, (a, b) in piece["heaters"].items()
        )
        lines.append(
            f"  {piece['start']:>7.6g} to {piece['end']:>7.6g}{seconds}:  {', '.join(levels)}"
        )
    if report.loss is not None:
        more = f"{max(report.loss, 0):.1%} more {asked.minimise}"
        lines.append(
            f"This short plan takes {more} than the free one. Other corners may lose less."
        )
    return "\n".join(lines)
