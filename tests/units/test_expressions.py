"""Numbers with units, against values that were converted by hand."""

import math

import pytest

import alfire
from alfire.inputs.expressions import Scope
from alfire.inputs.units.expressions import Converter
from alfire.statement.dimensions import CAPACITY, DIFFUSION, FILM, FLUX, LENGTH, NUMBER, READING, STATE, STRENGTH, TIME

SI = alfire.Units("heat")
MM = alfire.Units("heat", length="mm")
KELVIN = alfire.Units("heat", state="K")
US = alfire.Units("heat", length="ft", time="h", state="degF", strength="Btu/h")
WELLS = alfire.Units("groundwater", state="ft", time="day", strength="gpm").of_body(2)
PARAMETERS = {"gap": "2[in]", "air": "68[degF]", "hot": "300[K]", "rise": "9[delta_degF]", "plain": 20}
BTU_PER_HOUR = 1055.056 / 3600


def value(units, text, dimension):
    """With x = 3, t = 2 and state = 50, in the problem's units."""
    converter, scope = Converter(units, in_time=True), Scope([3.0])
    for name, source in PARAMETERS.items():
        scope.define(name, converter.define(name, source))
    plain = converter.plain(text, units.unit(dimension), is_reading=dimension.is_reading, dimension=dimension)
    return scope.scalar(plain, state=50.0, t=2.0)


@pytest.mark.parametrize(
    "units, text, dimension, expected",
    [
        (MM, "200[W/(m*K)]", DIFFUSION, 0.2),
        (MM, "200 [W m-1 K-1]", DIFFUSION, 0.2),
        (MM, "25[W/(m²·°C)]", FILM, 25e-6),
        (US, "1[W/(m*K)]", DIFFUSION, 0.3048 / 1.8 / BTU_PER_HOUR),
        (MM, "7800[kg/m^3] * 460[J/(kg*K)]", CAPACITY, 7800 * 460e-9),
        (MM, "5[K/m]", STATE / LENGTH, 0.005),
        (MM, "gap / 2 + 1", LENGTH, 26.4),
        (MM, "(1 + 2)[cm] - x", LENGTH, 27),
        (MM, "sqrt(gap^2 + 0[m]^2)", LENGTH, 50.8),
        (MM, "x < 0.1[in]", NUMBER, 0),
        (MM, "x < 0.2[in] and 2 * x > 5[mm]", NUMBER, 1),
        (MM, "max(x, 1[cm], 4)", LENGTH, 10),
        (SI, "sin(90[degree]) + exp(-t / 1[min])", NUMBER, 1 + math.exp(-2 / 60)),
        (SI, "1[h] + 30[min]", TIME, 5400),
        (SI, "2[KW]", STRENGTH, 2000),
        (SI, "80[%]", NUMBER, 0.8),
        (MM, "200[W/(m*K)] * (1 + 0.001 * state)", DIFFUSION, 0.21),
        (MM, "200[W/(m*K)] * (1 + 1e-4 * state^2)", DIFFUSION, 0.25),
        (US, "200[W/(m*K)] / 200[W/(m*K)] * (1 + 0.018[1/K] * (state - 0[degC]))", NUMBER, 1.18),
        (MM.of_body(2), "1[kW/m]", STRENGTH, 1),
        (alfire.Units("heat", length="mm", strength="W/m").of_body(2), "1[kW/m]", STRENGTH, 1000),
        (alfire.Units("heat", includes_thickness=True).of_body(2), "1.5[W/K]", DIFFUSION, 1.5),
        (WELLS, "1[gpm] + 2", STRENGTH, 3),
        (WELLS, "3.048[m] + plain", READING, 30),
        # A temperature is a reading, a difference or an absolute one, by where it stands.
        (SI, "300[K]", READING, 26.85),
        (SI, "hot", READING, 26.85),
        (SI, "air", READING, 20),
        (SI, "-40[degF]", READING, -40),
        (US, "-5[degC]", READING, 23),
        (KELVIN, "air + rise", READING, 298.15),
        (US, "20[degC] + 5[K]", READING, 77),
        (US, "20[degC] - 5[K]", READING, 59),
        (SI, "300[K] + 5[K]", READING, 31.85),
        (SI, "0.5 * (hot + 400[K])", READING, 76.85),
        (SI, "plain + 5[K]", READING, 25),
        (SI, "10[K] * sin(pi / 2) + 20", READING, 30),
        (SI, "10 * sin(pi / 2) + 300[K]", READING, 36.85),
        (US, "air + (100[degC] - air) * x / 6[ft]", READING, 140),
        (US, "where(x > 1[m], 0[degC], 373.15[K])", READING, 212),
        (US, "68[degF] - 9[delta_degF]", READING, 59),
        (SI, "air - 10[degC] + 5[degC]", READING, 15),
        (SI, "rise * sin(pi / 2) + 20", READING, 25),
        (SI, "2 * plain + rise", READING, 45),
        (SI, "max(state - air, 0[K]) > 29[K]", NUMBER, 1),
        (SI, "2[Mins]", TIME, 120),
        (WELLS, "1.44[MGD]", STRENGTH, 1000),
        (US, "5[K]", STATE, 9),
        (US, "5[degC]", STATE, 9),
        (SI, "air - 10[degC]", STATE, 10),
        (SI, "state > 320[K]", NUMBER, 1),
        (SI, "state > 330[K]", NUMBER, 0),
        (SI, "state - 20 > 25[K]", NUMBER, 1),
        (SI, "2[W/(m^2*K)] * (state - hot)", FLUX, 46.3),
        (SI, "2[W/(m^2*K)] * air", FLUX, 40),
        (SI, "1[W/(m^2*K^4)] * (state - 0[K])^4", FLUX, 323.15**4),
        (KELVIN, "1[W/(m^2*K^4)] * (state^4 - 0[degC]^4)", FLUX, 50**4 - 273.15**4),
        (SI, "exp(-5000[K] / (state + 273.15))", NUMBER, math.exp(-5000 / 323.15)),
    ],
)
def test_a_number_is_converted(units, text, dimension, expected):
    assert value(units, text, dimension) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "units, text, dimension, words",
    [
        (SI, "200[W/m]", DIFFUSION, r"has W/m, .* but needs W/\(m K\)"),
        (SI, "2 * 200[W/m] * (1 + 0.001 * state)", DIFFUSION, "but needs"),
        (SI, "25[W/(m^2*K)] * plain", FLUX, "a plain factor is a pure number"),
        (SI, "gap", TIME, "has m, which is length, but needs s, which is time"),
        (SI, "x < 2[s]", NUMBER, "compares m, which is length, and s"),
        (SI, "sin(t * 1[m])", NUMBER, "the argument of sin must be a pure number"),
        (SI, "2[furlongs per fortnite]", LENGTH, "is no unit"),
        (SI, "2[mw]", STRENGTH, "is no unit"),
        (SI, "2[m^9^9^9]", LENGTH, "is no unit"),
        (SI, "gap[mm]", LENGTH, "has a unit already"),
        (SI, "2 mm", LENGTH, r"a unit goes in brackets"),
        (US, "15[degC] + 10[degC] * sin(pi)", READING, "write a difference in K"),
        (US, "15[degC] + 10[degC]", READING, "write a difference in K"),
        (SI, "1[W/(m^2*K^4)] * (state^4 - 300[K]^4)", FLUX, r"write \(state - 0\[K\]\)"),
        *((US, text, READING, "has a difference") for text in ("air - 9[degF]", "68 - 9[degF]", "plain - 9[degF] + 1")),
        *((SI, text, READING, "has a difference") for text in ("20[degC] - 5[degC]", "50[delta_degF]", "2 * rise")),
        *((SI, text, READING, "has a difference") for text in ("5[K] + 20", "max(air - 5[degC], 0)")),
        (SI.of_body(2), "15[W/mK]", DIFFUSION, r"write as in W/\(m\*K\)$"),
        (SI, "2[C/mm]", STATE / LENGTH, "write degC"),
        (SI, "10[W/m^2*K]", FILM, "in parentheses"),
        (SI.of_body(2), "5[K]", STATE / LENGTH, "temperature / length$"),
        (SI, "exp(-5000[K] / state)", NUMBER, "absolute temperature"),
        (SI.of_body(2), "1.5[W/K]", DIFFUSION, "includes_thickness = true"),
        (WELLS, "10[m/day]", DIFFUSION, "includes_thickness = false"),
    ],
)
def test_a_wrong_or_unclear_unit_is_refused(units, text, dimension, words):
    with pytest.raises(alfire.InputError, match=words):
        value(units, text, dimension)


@pytest.mark.parametrize(
    "arguments, words",
    [
        ({"physics": "heet"}, "physics: .*heat"),
        ({"physics": "heat", "length": "s"}, "units.length: is s, which is time, but must be like m"),
        ({"physics": "heat", "state": "V"}, "units.state"),
        ({"physics": "electric", "strength": "W"}, "units.strength"),
        ({"time": 60}, "units.time: must be a text"),
    ],
)
def test_wrong_base_units_are_refused(arguments, words):
    with pytest.raises(alfire.InputError, match=words):
        alfire.Units(**arguments)


def test_python_converts_a_number():
    assert [MM.convert(200, "W/(m*K)"), US.convert(100, "degC"), US.convert(5, "delta_degC")] == pytest.approx(
        [0.2, 212, 9]
    )
