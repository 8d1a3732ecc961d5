"""One report with the counterparts of the paper's figures and tables."""

from dataclasses import replace

from hpvjax.report.fit_page import assumptions, fit_page
from hpvjax.report.forecast_page import forecast_page
from hpvjax.report.page import Block, Page, Plot
from hpvjax.report.recovery_page import recovery_page
from hpvjax.validation.paper import PaperResults

_EITHER_TYPE = (
    "Seroprevalence fits except at the youngest ages. Incidence fits less well, above all for "
    "males."
)
_CLAIMS = {
    "synthetic": "Every true parameter, and every true trajectory, lies inside its 95% band.",
    "hpv6": "Incidence fits reasonably, and so does seroprevalence, except for males of "
    "15-19 and females of 30-39.",
    "hpv11": _EITHER_TYPE,
    "hpv6-11": _EITHER_TYPE,
    "forecast": "Under its programme, incidence falls to a new equilibrium.",
}


def paper_page(results: PaperResults) -> Page:
    def part(name: str, page: Page, sections: int) -> list[Block]:
        blocks = [b for section in list(page.sections.values())[:sections] for b in section]
        blocks = [replace(b, name=f"{name}-{b.name}") if isinstance(b, Plot) else b for b in blocks]
        return [f"The paper's claim: {_CLAIMS[name]}", *page.verdict, *blocks]

    def heading(title: str, converged: bool) -> str:
        return title if converged else f"{title} (not converged)"

    synthetic, forecast = results.synthetic, results.forecast
    sections = {
        heading("The synthetic study", synthetic.converged): part(
            "synthetic", recovery_page(synthetic), 3
        )
    }
    for name, fit in results.fits.items():
        sections[heading(f"Australia: {name}", fit.converged)] = part(name, fit_page(fit), 2)
    sections[heading("Vaccination", forecast.fit.converged)] = part(
        "forecast", forecast_page(forecast), 2
    )
    sections["Assumptions of hpv6-11"] = assumptions(forecast.fit.study)

    unconverged = ", ".join(results.unconverged)
    verdict = [
        f"Not converged, so not to be relied on: {unconverged}."
        if unconverged
        else "All four calibrations converged.",
        f"Synthetic study: {synthetic.verdict()[1]}",
        *(f"{name}: {fit.verdict()[1]}" for name, fit in results.fits.items()),
        f"Programme {forecast.verdict()[-1]}",
    ]
    return Page(
        "Korostil, Peters, Cornebise and Regan, reproduced", verdict, not unconverged, sections
    )
