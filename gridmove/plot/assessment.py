"""The section of a report that shows the regional tables."""

import pandas as pd

from gridmove.plot.report.sections import Block, Caution, Folded, ReportTable, Section, section
from gridmove.population.assessment.tables import RegionalTables

_NOTICED = 0.05  # the share of a region's fish that end a season outside all regions


@section.register
def _section(tables: RegionalTables) -> Section:
    moves, kind = tables.movement, "robust" if tables.robust else "plain"
    keys = [key for key in ("age", "length") if key in moves] + ["months", "origin"]
    cells = moves.assign(
        shown=[f"{x.estimate:.2f} ({x.lower:.2f} to {x.upper:.2f})" for x in moves.itertuples()],
        destination="to " + moves["destination"].astype(str),
    )
    wide = cells.pivot_table("shown", keys, "destination", "first", sort=False)
    blocks: list[Block] = [
        "Each row follows the fish that start a season in one region. This is movement alone: no "
        "fish dies."
    ]
    if "start_mix" in moves:
        blocks.append(f"Fish start in shares of the behaviours {moves['start_mix'].iloc[0]}.")
    if (most := moves["outside"].max()) > _NOTICED:
        text = f"Up to {most:.0%} of a region's fish end a season outside all regions"
        blocks.append(Caution(f"{text}, and the fractions are of the others."))
    caption = f"The fraction that ends the season in each region, with its {kind} 95% interval."
    blocks.append(ReportTable(wide.reset_index(), caption))
    if tables.fishing_mortality is not None:
        caption = f"F per year for fish spread evenly over a region, with {kind} 95% intervals."
        blocks.append(_by_season("Fishing mortality", tables.fishing_mortality, caption))
    if tables.abundance is not None and tables.biomass is not None:
        caption = f"Mean totals in {tables.biomass.units}, with 95% intervals."
        blocks.append(_by_season("Abundance", tables.abundance, caption))
    return Section("For the assessment", blocks)


def _by_season(title: str, table: pd.DataFrame, caption: str) -> Folded:
    shown = table.drop(columns=["season", "se", "log_se", "fished"], errors="ignore")
    shown = shown.assign(time=shown["time"].dt.strftime("%Y")).rename(columns={"time": "year"})
    return Folded(f"{title} by region and season", [ReportTable(shown, caption)])
