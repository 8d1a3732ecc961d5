"""One report with the counterparts of the paper's figures and tables."""

from hpvjax.forecast.words import findings
from hpvjax.report.assumptions import assumptions
from hpvjax.report.fit_page import fit_page
from hpvjax.report.forecast_page import forecast_page
from hpvjax.report.page import Page, Plot, Section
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
    """Return a report that sets each of the paper's claims above an excerpt of our own report."""
    synthetic, forecast = results.synthetic, results.forecast
    assert forecast.fit is not None
    verdict = ["All four calibrations converged.", f"Synthetic study: {synthetic.verdict()[1]}"]
    if results.unconverged:
        verdict[0] = f"Not converged, so not to be relied on: {', '.join(results.unconverged)}."
    sections: dict[str, Section] = {}

    def add(title: str, converged: bool, name: str, page: Page, *headings: str) -> None:
        # The figures of all the excerpts share one folder.
        blocks = (block for heading in headings for block in page.contents[heading])
        sections[title if converged else f"{title} (not converged)"] = [
            f"The paper's claim: {_CLAIMS[name]}",
            *page.verdict,
            *(x._replace(name=f"{name}-{x.name}") if isinstance(x, Plot) else x for x in blocks),
        ]

    headings = ["Parameters", "Trajectories", "The fit"]
    add(
        "The synthetic study", synthetic.converged, "synthetic", recovery_page(synthetic), *headings
    )
    for name, fit in results.fits.items():
        headings = ["The fit", "What the data say about the parameters"]
        add(f"Australia: {name}", fit.converged, name, fit_page(fit), *headings)
        inside = fit.table()["inside"]
        count = f"{inside.sum()} of {len(inside)} rows"
        verdict.append(f"{name}: The model lies inside the reported interval for {count}.")
    headings = ["", "In the long run", "By age"]
    add("Vaccination", forecast.fit.converged, "forecast", forecast_page(forecast), *headings)
    verdict.append(f"Vaccination: {' '.join(findings(forecast._overview))}")
    sections["Assumptions of hpv6-11"] = assumptions(forecast.fit.study)
    title = "Korostil, Peters, Cornebise and Regan, reproduced"
    return Page(title, verdict, not results.unconverged, sections)
