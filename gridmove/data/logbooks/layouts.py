"""The columns of effort and catch: in plain tables, and as the tuna commissions publish them."""

from gridmove._core.wording import plain, quote_all
from gridmove.data.tables import headers
from gridmove.data.tables.headers import LAT, LON, Schema, TableLayout
from gridmove.data.tables.table import Table
from gridmove.data.tags.columns import SPECIES, SPECIES_CODES, SPECIES_HINT
from gridmove.errors import InputError

_PLACE = {
    "date": ("year month", "yyyymm", "datetime", "set date", "fishing date", "year quarter"),
    "date_end": ("end date", "time end", "period end", "date to"),
    "lon": (*LON, "lonc1", "lonc5", "lon1", "lon5", "lon_short"),
    "lat": (*LAT, "latc1", "latc5", "lat1", "lat5", "lat_short"),
    "fleet": ("fishery", "gear", "gear code", "gear type", "set type", "fleet name", "flota"),
    "year": headers.YEAR,
    "half": ("semester", "semestre", "half year"),
    "quarter": headers.QUARTER,
    "month": headers.MONTH,
    "week": ("iso week", "week of year", "semana"),
    "day": headers.DAY,
    "day_of_year": headers.DAY_OF_YEAR,
    "species": (),
}
_FALLBACK = {
    "date": ("time", "period", "fecha", "start date", "date start", "time start", "date from"),
    "lon": headers.X,
    "lat": headers.Y,
    "species": SPECIES,
}
_SETS = ("num sets", "sets", "n sets", "number of sets")
_OTHER_EFFORT = ("days", "days fished", "fishing days", "hooks", "hhooks")
# Hours of presence, as Global Fishing Watch gives them, include transit.
_HOURS = ("fishing hours", "apparent fishing hours", "hours fished", "effort hours", "hours")
CATCH_UNITS: tuple[str, ...] = (
    "unit",
    "catch unit",
    "catch units",
    "catch unit code",
    "weight unit",
    "weight units",
)
CATCH_UNITS += ("uom", "unit of measure", "measurement unit", "unidad", "unite")

_ICCAT = {
    "year": ["YearC"],
    "fleet": ["fleet", "GearCode", "GearGrpCode", "GearGrp"],
    "effort": ["effort", "Eff1", "TotalEstimatedEffort"],
}
_CENTRES = {"lon": ["xLon5ctoid", "xLon5"], "lat": ["yLat5ctoid", "yLat5"]}
_GRID_CODE = "(i?grid|fishinggroundcode|cwpcode)"
_IOTC = {
    "month": ["MonthStart"],
    "fleet": ["Gear", "GEAR_CODE"],
    "quarter": [],
    "lon": [],
    "lat": [],
}
LAYOUTS = (
    TableLayout("ICCAT's catch by square", "ylat5(ctoid)? xlon5(ctoid)?", _ICCAT | _CENTRES),
    TableLayout("ICCAT", "quadid", _ICCAT | {"month": ["TimePeriodID"]}),
    TableLayout("IOTC", f"monthstart {_GRID_CODE}", _IOTC, required=()),
    TableLayout(
        "IOTC", f"{_GRID_CODE} !.*(lat|northing|utm).*|y.?.?", {"lon": [], "lat": []}, required=()
    ),
    TableLayout("IATTC", "latc[15]"),
    TableLayout("WCPFC", "lat([15]|short)"),
    TableLayout(
        "Global Fishing Watch", "celllllon", {"lon": ["cell_ll_lon"], "lat": ["cell_ll_lat"]}
    ),
)
EFFORT = Schema(
    _PLACE
    | {"effort": (*_SETS, *_OTHER_EFFORT, *(f"effort {u}" for u in ("sets", *_OTHER_EFFORT)))},
    ("lon", "lat"),
    _FALLBACK | {"effort": (*_HOURS, "esfuerzo")},
    SPECIES_HINT,
    LAYOUTS,
)
CATCH = Schema(
    _PLACE | {"catch": ("captura",), "units": CATCH_UNITS},
    ("lon", "lat"),
    _FALLBACK,
    SPECIES_HINT,
    LAYOUTS,
)

# The signs of longitude and latitude in each quadrant, for ICCAT and in CWP's grid codes.
QUADRANTS = {1: (1, 1), 2: (1, -1), 3: (-1, -1), 4: (-1, 1)}
# Width and height in degrees, by the first digit of IOTC's grid code.
IOTC_SQUARES = {1: (30, 30), 2: (20, 10), 3: (10, 10), 4: (20, 20), 5: (1, 1), 6: (5, 5)}
IOTC_SQUARES |= {7: (10, 10), 8: (20, 20), 9: (30, 30)}  # as CWP numbers them
# The first month and the number of months, by ICCAT's TimePeriodID.
ICCAT_PERIODS = {month: (month, 1) for month in range(1, 13)}
ICCAT_PERIODS |= {
    13: (1, 3),
    14: (4, 3),
    15: (7, 3),
    16: (10, 3),
    17: (1, 12),
    18: (1, 6),
    19: (7, 6),
}

UNIT_WORDS = {
    "t": ("t", "mt", "tonne", "tonnes", "ton", "tons", "metrictons", "metrictonnes"),
    "kg": ("kg", "kgs", "kilos", "kilograms"),
    "fish": ("fish", "n", "no", "nr", "num", "number", "numbers", "count", "individuals"),
}


def absent(table: Table, name: str, advice: str = "") -> InputError:
    """Return the error for a column that is needed."""
    given = [table.headers.get(column, column) for column in table.frame]
    return InputError(
        f"There is no column {name!r} in {table.source}, which has {quote_all(given)}. "
        f"Say which it is with columns={{{name!r}: ...}}.{advice}"
    )


def species_names(name: str) -> list[str]:
    """Return a species' name as given, and its FAO code or common name if it is a usual one."""
    key = plain(name).removesuffix("tuna") or plain(name)
    return [name, *(other for pair in SPECIES_CODES.items() if key in pair for other in pair)]
