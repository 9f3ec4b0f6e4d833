"""What a variable or a column holds, judged by CF's standard names and by each system's own."""

import functools
import re

from resmooth.archive.formats.container import Variable

_TEMPERATURE = r"t|temp|temperature"
# Standard names, then other names in lower case and without underscores.
KINDS = {
    "sea temperature": (
        r"sea_water_(potential_|conservative_)?temperature",
        rf"(big)?thetao|votemper|potm|ptemp|pottemp|theta|toce|{_TEMPERATURE}"
        r"|(sea)?water(potential|conservative)?temp(erature)?",
    ),
    "sea temperature at the surface": (
        r"sea_surface_(foundation_|subskin_)?temperature",
        r"sst|tos|sosstsst|analysedsst|seasurfacetemp(erature)?",
    ),
    "salinity": (
        r"sea_water_(practical_|absolute_)?salinity",
        r"so|vosaline|psal|salt?|soce|(seawater)?(practical|absolute)?salinity",
    ),
    "salinity at the surface": (r"sea_surface_salinity", r"sss|sos|sosaline|seasurfacesalinity"),
    "sea level": (
        r"sea_surface_height(_above_geoid)?",
        r"zos|sshn?|zeta|sossheig|avessh|etan|sealevel|seasurfaceheight",
    ),
    "altimetry": (
        r"sea_surface_height_above_(mean_)?sea_level",
        r"slaf?|ssha|adt|(obs)?absolutedynamictopography|sea(surfaceheight|level)anomaly",
    ),
    "ice": (r"sea_ice_area_fraction", r"siconc|aice|sic|iceconc|seaice(area)?(fraction)?"),
    "u current": (
        r"eastward_sea_water_velocity|sea_water_x_velocity",
        r"uo?|uvel|vozocrtx|ewct|waterzonalvelocity",
    ),
    "v current": (
        r"northward_sea_water_velocity|sea_water_y_velocity",
        r"vo?|vvel|vomecrty|nsct|watermeridionalvelocity",
    ),
    "air temperature": (r"air_temperature", rf"ta|tmp|airtemp(erature)?|{_TEMPERATURE}"),
    "air temperature at the surface": (r"", r"t2m?|tas|tmp2m|airtemperatureat2m"),
    "u wind": (r"(eastward|x)_wind", r"u[as]?|ugrd|uwnd|windeastward|eastwardwind"),
    "v wind": (r"(northward|y)_wind", r"v[as]?|vgrd|vwnd|windnorthward|northwardwind"),
    "u wind at the surface": (r"", r"u10m?|uas|windeastwardat10m"),
    "v wind at the surface": (r"", r"v10m?|vas|windnorthwardat10m"),
    "humidity": (r"specific_humidity", r"q|hus|spfh|sphum|specifichumidity"),
    "surface pressure": (r"surface_air_pressure", r"ps|sp|psfc|pressfc|(surface|station)pressure"),
    "state": (r"", r"state(mean)?"),
}
_SURFACE = " at the surface"
SEA_SURFACE = frozenset({"sea temperature" + _SURFACE, "salinity" + _SURFACE})
AIR_SURFACE = frozenset(kind for kind in KINDS if kind.endswith(_SURFACE)) - SEA_SURFACE
WITHOUT_LEVELS = frozenset({"sea level", "altimetry", "ice", "surface pressure"})
_VARIETY = re.compile(
    r"anomal|perturbation|virtual|conservative|potential(?=.?temp)|absolute(?=.?sal)"
    r"|practical|in.?situ(?=.?temp)"
)


@functools.lru_cache(maxsize=4096)
def kinds_of(name: str, standard_name: str = "") -> frozenset[str]:
    """Several where the name leaves it open, as `temp` does. A standard name overrules it."""
    plain = name.lower().replace("_", "")
    named = frozenset(kind for kind, (_, names) in KINDS.items() if re.fullmatch(names, plain))
    if not standard_name:
        return named
    stated = frozenset(kind for kind, (cf, _) in KINDS.items() if re.fullmatch(cf, standard_name))
    # CF has one name for the air's temperature at 2 m and aloft.
    return frozenset(kind for kind in named if family(kind) in stated) or stated


def family(kind: str) -> str:
    return "sea level" if kind == "altimetry" else kind.removesuffix(_SURFACE)


def families(kinds: frozenset[str]) -> set[str]:
    return set(map(family, kinds))


def variety_of(variable: Variable) -> str:
    """Which temperature or salinity it says that it is; empty if it does not say."""
    standard_name = variable.text("standard_name")
    for text in (standard_name, variable.text("long_name"), variable.text("description")):
        if variety := variety_in(text):
            return variety
    if standard_name == "sea_water_salinity" and variable.text("units").lower() == "psu":
        return "practical"
    return "in-situ" if standard_name in ("sea_water_temperature", "air_temperature") else ""


def variety_in(text: str) -> str:
    word = match[0] if (match := _VARIETY.search(text.lower())) else ""
    return "in-situ" if word.endswith("situ") else "anomaly" if word == "anomal" else word
