"""A delivery's figures in plain words, for the terminal and audit.html alike."""

from typing import Any

from rs_covgmm.report.wording import figure, shift_text


def delivery_lines(whole: dict[str, Any]) -> list[tuple[str, str]]:
    """Labelled lines, from what audit.json holds."""
    counts = ", ".join(f"{count:,} {outcome}" for outcome, count in whole["counts"].items()) or "none"
    lines = [("Scenes", counts + (f", against a CE90 of {whole['limit']}" if whole["limit"] else ""))]
    if whole["ce90_m"] is None:
        return lines
    lines += [
        ("Offset", f"CE90 {figure(whole['ce90_m'])} m, RMSE {figure(whole['rmse_m'])} m as delivered"),
        ("Mean shift", f"{shift_text(whole['east_m'], whole['north_m'])} would correct it"),
        ("Distortion", f"RMS {figure(whole['distortion_m'])} m within a scene, beside its mean shift"),
        ("Uncertainty", f"{figure(whole['uncertainty_m'])} m in each of those, at 90%"),
    ]
    if band := max(whole["bands"], key=lambda each: each["most_m"], default=None):
        lines.append(
            ("Bands", f"up to {figure(band['most_m'])} ± {figure(band['uncertainty_m'])} m apart ({band['name']})")
        )
    if (drift := whole["drift"])["east_m_per_year"] is not None:
        yearly = shift_text(drift["east_m_per_year"], drift["north_m_per_year"])
        lines.append(("Drift", f"the shift grows by {yearly} a year, ± {figure(drift['uncertainty_m_per_year'])} m"))
    return lines
