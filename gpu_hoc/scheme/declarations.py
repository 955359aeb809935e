"""The records and constants that Python and the kernels share. `header()` spells them in C++.

The build runs this file before NumPy is installed, so it uses the standard library alone.
"""

import ctypes
import math
import zlib
from ctypes import c_double, c_int, c_longlong
from enum import IntEnum
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

HEADER_NAME = "declarations.cuh"

# Half the support of the smoothing kernel, in cells.
MARGIN = 3
# In principal axes a Bermudan date's kink runs obliquely, so the nodes sample it evenly and a kernel of this many
# cells is enough. Its own error falls with the fourth power of the width, but below this it is irregular.
OBLIQUE_WIDTH = 0.7
# Within this many of those widths of a ridge, a Bermudan date takes the exercise on both its sides into account.
RIDGE_REACH = 3.0
# American exercise raises the nodes at which waiting gains less than this many times what a step of it costs.
# scheme/exercise.py derives these.
LINE_BAND = 3.5  # on one asset
BAND_WIDTH = 5.0  # on more
# The soft choice, in the same unit.
SOFT_SAG = 0.5537  # how far an exercised node lies below the payoff
SOFT_LIFT = 0.97  # the most that a node in the band is raised
SOFT_BEND = 14.0  # how sharply that falls off
SOFT_BAND = SOFT_LIFT * (6 + SOFT_BEND)  # the band that joins it smoothly to exercise
# The furthest node that the interpolation across a ridge reads.
RIDGE_MARGIN = 5
# Where exercise on a ridge ends, the kink is averaged over a hat of one cell, less this share of a hat of two. At this
# share the averaging does not move the price.
TIP_LOBE = 0.16
# Each asset's log is moved by this times its number, so that two identical assets share no ridge with the third.
TIE_BREAK = 1e-11
# As a contract's spacing on axis 2, this says that a parabola through three lines fits the price along it.
FLAT = 2.0

# An exercise boundary that runs along grid lines makes the error jump about from grid to grid.
# At an irrational slope the nodes sample it evenly, and the error is regular enough to extrapolate.
SLOPES = (1.0, (3 - 5**0.5) / 2, 2 - 3**0.5)
# Quadrature lines closer than this show that the direction chosen crosses the kinks badly.
CROWDED = 0.15
# Directions to try for axis 0: a half circle in the two major axes, then a spiral on the half sphere.
FAN_CIRCLE = 32
FAN_SPIRAL = 128


def _fan() -> tuple[float, ...]:
    points = [(math.pi * i / FAN_CIRCLE, 0.0) for i in range(FAN_CIRCLE)]
    points += [(math.pi * (3 - 5**0.5) * i, (i + 0.5) / FAN_SPIRAL) for i in range(FAN_SPIRAL)]
    rings = [(angle, math.sqrt(1 - height**2), height) for angle, height in points]
    return tuple(x for angle, ring, height in rings for x in (ring * math.cos(angle), ring * math.sin(angle), height))


FAN = _fan()

# Two grids give an extrapolated value, and a third its error.
GRIDS = 3
# How many more grids than the price the derivatives may take.
EXTRA_GRIDS = 2
# Rounding costs this much of the size of the payoff's terms.
ROUNDING = 2e-13
# In a minimum, a holding counts towards that size only up to this many times the smallest.
RELEVANT = 20.0
# The share of the allowed error that is set aside for truncation at the domain's edges, and for the quadrature
# across axis 0. Refining the grid does not reveal either.
TRUNCATION_SHARE = 0.1
# The promise allows this share of the strike besides the tolerance, as rounding in a huge strike is no fault.
STRIKE_SHARE = 1e-11
# A Greek's allowance is this share of its value, plus this share of the scale, per unit of spot.
GREEK_RELATIVE = 1e-3
GREEK_ABSOLUTE = 1e-4
# The `greeks` audit sets the constants from here to those of the ADI march.
# Refinement goes on until each Greek's estimated error is within this share of its allowance.
GREEK_TARGET = 0.7
# A derivative's error is this many times its estimate from the grids.
GREEK_SAFETY = 1.5
# What rounding may cost a derivative in x, over the size of the terms, beyond what shows from grid to grid.
GREEK_ROUNDING = 2e-16
# Every error includes this share of the allowance, for what no refinement shows.
GREEK_FLOOR = 0.01
ROUGH_FLOOR = 0.1  # with added variance, bumps of the spots, or early exercise

# A European contract's domain is this many deviations wider when its derivatives are read.
GREEK_MARGIN = 0.75
# The price's grid holds the spot derivatives if its narrowest direction has at least this standard deviation.
LEAST_DEVIATION = 1e-4
LEAST_RATIO = 0.02  # over that of the widest
# A holding below this share of the scale is bumped as well.
LEAST_SHARE = 1e-3
# How far a derivative in the log spots may move between two estimates and count as settled.
SETTLED_RELATIVE = 5e-4
SETTLED_ABSOLUTE = 5e-5

# The second frame adds a sliver of variance along a narrow direction. These are its standard deviations, the last two
# for terms of size 1. Thin ones let rounding into gamma, so they serve only beside a kink.
SLIVER = 2e-4  # the first, over the widest
FIRST_SLIVER = 3e-5  # the first, at least
LEAST_SLIVER = 7e-7
# A sliver is harmless if one this many times thicker gives the same derivatives.
THICKER = 3.0
# The most that the edges, or the quadrature, may cost a price whose derivatives are read there.
SECOND_FRAME_BUDGET = 5e-8
# Errors of up to this many allowances are reported from a sliver, as bumps would do no better beside a kink.
SLIVER_SHARE = 30.0
# With three assets, the least cosine at which its axis 0 must cross every kink.
LEAST_CROSSING = 0.1

# The ADI march. A level or a wall this far out in log spot is none.
NO_LEVEL = 1e30
FARTHEST_NODE = 1e3
# Where drift outweighs diffusion over a cell by more than this, diffusion is raised to match. It is never zero.
MOST_PECLET = 10.0
LEAST_DIFFUSION = 1e-30
# Smoothing over a wider cell, in log spot, would reach a holding's kink from any distance.
WIDEST_SMOOTHING = 0.3
# The most that curvature may take from a node's distance to a digital's jump, as a share of it.
MOST_CURVE = 0.5
# What a step takes from a ridge is given back to this many nodes on each side.
RIDGE_CELLS = 8
# First differences that reach one, two and three nodes each way. The last is fifteen parts of the sixth-order one to
# one of the fourth-order one. Its square then has the compact operator's own error, and the two cancel at ρ = ±1.
FIRST_DIFFERENCES = (1 / 2, 0.0, 0.0, 2 / 3, -1 / 12, 0.0, 143 / 192, -7 / 48, 1 / 64)
# The two nodes beside a wall weigh 14/12 and 23/24 of a cell. Values in this ratio there are a unit dipole on it.
DIPOLE = (2 / (14 / 12), -0.5 / (23 / 24))
# Besides its states, a march has this many grids, and this many tables for each axis.
ADI_SPARE_GRIDS = 4
AXIS_TABLES = 40

# The lattice march interpolates through this many nodes.
LATTICE_TAPS = 8
LATTICE_ASSETS = 5  # at most
STRIP = 16  # its nodes come in strips of this many, which fill the widest vector
LATTICE_MULTIPLES = 2  # of a contract's own values, that an entry of a family's table may have
LATTICE_BLOCKS = 4  # of its kernel that a GPU's processor holds at once
# The weights, at one to four cells, of the first and the second derivative to order eight.
FIRST_DIFFERENCE = (4 / 5, -1 / 5, 4 / 105, -1 / 280)
SECOND_DIFFERENCE = (8 / 5, -1 / 5, 8 / 315, -1 / 560)
LEAST_STRETCH = 0.02  # by which the adjoint divides, where a move takes many cells to one


def _lagrange(node: int) -> list[Fraction]:
    """The polynomial that is 1 at this node, and 0 at the others about the cell from 0 to 1."""
    half, factors = LATTICE_TAPS // 2, [Fraction(1)]
    for other in set(range(1 - half, half + 1)) - {node}:
        shifted = zip([Fraction(0), *factors], [*factors, Fraction(0)], strict=True)
        factors = [(a - other * b) / (node - other) for a, b in shifted]
    return factors


def _cardinal_step() -> tuple[float, ...]:
    """The integral of that interpolation's cardinal function from 0: on each cell to the right, a polynomial."""
    table, so_far = list[Fraction](), Fraction(0)
    for cell in range(LATTICE_TAPS // 2):
        integral = [so_far, *(factor / (power + 1) for power, factor in enumerate(_lagrange(-cell)))]
        table, so_far = table + integral, sum(integral, Fraction(0))
    return tuple(map(float, table))


CARDINAL_STEP = _cardinal_step()
# For each power of the place within the middle cell, each node's factor on it.
LAGRANGE = tuple(
    float(factor)
    for factors in zip(*map(_lagrange, range(1 - LATTICE_TAPS // 2, LATTICE_TAPS // 2 + 1)), strict=True)
    for factor in factors
)


class UnderlyingKind(IntEnum):
    SUM = 0
    MAX = 1
    MIN = 2


class ShapeKind(IntEnum):
    RAMP = 0


class EventKind(IntEnum):
    NONE = 0
    EXERCISE = 1
    DIVIDEND = 2


class Task(IntEnum):
    """What a launch can be asked to do."""

    SMOOTH = 0
    MARCH_PRINCIPAL_AXES = 1
    MARCH_ASSET_AXES = 2
    TRANSPOSED = 3
    TRANSPOSED_DERIVATIVES = 4
    EUROPEANS = 5  # from their terms to their results
    EUROPEANS_WITH_GREEKS = 6
    ADI = 7
    MARCH_WITH_SLOPES = 8  # an American march in principal axes, and then its adjoint
    LATTICE = 9  # on any number of assets, so only that of two dimensions is built


class Contract(ctypes.Structure):
    """A contract on its grid, in one period of the market.

    With t the fraction of the life that has passed, term k is worth amount[k] exp(growth[k] t + loadings[k] . x),
    discounted to today. After the assets comes minus the strike.
    """

    _fields_ = (
        ("amount", c_double * 4),
        ("growth", c_double * 4),
        ("loadings", c_double * 3 * 3),
        ("underlying", c_double),
        ("shape", c_double),
        ("sign", c_double),  # +1 for a call, -1 for a put
        ("spacing", c_double * 2),  # widest gap between quadrature lines on axes 1 and 2; 0 turns smoothing off
        (
            "drop",
            c_double * 2,
        ),  # of a dividend at the period's start: the share kept, and the cash over the spot at x = 0
        ("correlation", c_double),  # what is left in x; asset axes only, like the next two
        ("drift", c_double * 2),
        ("compact", c_double),  # 1 for the compact scheme, 0 for the standard one
    )


class Stage(NamedTuple):
    """Equal steps back in time from t = `start`, on grids with x = 0 at node points // 2. Kernels get doubles."""

    points: int
    h: float
    steps: int
    dt: float
    start: float
    american: bool = False  # whether each step ends with the choice to exercise
    event: EventKind = EventKind.NONE  # after the last step
    period: int = 0  # of the market; a march starts in the last one
    # In a first stage: smooth the payoff with the B-spline, which stands for the one step before `start`.
    head_start: bool = False
    resumes: bool = False  # in a first stage: start from the whole grid that an earlier launch left as its output
    soft: bool = False  # whether the choice to exercise is the soft one, as it always is for the adjoint

    @property
    def explicit(self) -> bool:
        """Whether the implicit side of a step in principal axes is the identity."""
        return abs(3 * self.dt - self.h**2) <= 1e-14 * self.h**2


class Instruction(IntEnum):
    """An ADI program takes a contract back from maturity to today. Each kind has the record of its name, below.

    Along each axis y is the log of the spot over today's, less a frame that may move with the forward. Values are
    in today's money. Even slots hold whole states, and odd ones claims, which are zero beyond the walls.
    """

    MESH = 0
    KEEP = 1
    MOTION = 2
    TERMS = 3
    PERIOD = 4
    PAY = 5
    SETTLE = 6
    EXERCISE = 7
    REDEEM = 8
    KNOCK = 9


Numbers = tuple[float, ...]


class Mesh(NamedTuple):
    """New nodes for one axis, evenly spaced in Σ weight asinh((y - centre) / width), with one on each wall.

    A node takes the value that the mesh before had at log(exp(y + shift) - cash).
    """

    axis: int
    lower: float
    upper: float
    # Cells at level 1: below the first wall, or below y = 0 if there is none; between two walls; and above.
    below: float
    between: float
    above: float
    shift: float
    cash: float
    layer: float  # the area that daily watching adds to a claim where an old wall lands, for each unit of its slope
    clusters: Numbers  # centre, width and weight of each


class Keep(NamedTuple):
    """How many states are live from here on."""

    wholes: int
    claims: int


class Motion(NamedTuple):
    """One asset over the next period, in totals. With a smile, `variance` and `quanto` are at the reference vol."""

    axis: int
    variance: float
    growth: float  # of the forward, less that of the frame
    quanto: float  # what the exchange rate takes from that growth
    moneyness: float  # log(spot / forward) at y = 0, at the period's later end
    slide: float  # its change by the earlier end
    width: float
    series: Numbers  # see markets.local_vol


class Terms(NamedTuple):
    """A call or put, for the instructions that follow."""

    underlying: int
    sign: float
    rebate: float  # a knock-out's, if paid now
    # For each holding at y = 0, and last for minus the strike: its value now, the change in the log of that over
    # the next period, and the dividends or interest that waiting through that period forgoes.
    amounts: Numbers


class Period(NamedTuple):
    """Equal steps back in time."""

    steps: float  # to be multiplied by the run's
    damped: bool  # whether the first is two half steps of implicit Euler
    american: bool
    rebate: bool


class Pay(NamedTuple):
    """to = keep × to + weight × (amount + factor × source).

    The weight is 1 where every y is between its lower and upper levels, less 1 where every y is above its cap.
    """

    to: int
    source: int
    keep: float
    amount: float
    factor: float
    levels: Numbers  # the lower ones, the upper ones, and the caps


class Settle(NamedTuple):
    """Adds `factor` times the payoff to a slot."""

    to: int
    factor: float
    digital: bool  # on a basket: 1 where the excess is positive


class Exercise(NamedTuple):
    """The holder may take the payoff."""


class Redeem(NamedTuple):
    """The issuer may end the contract, for `amount` in a whole state, and `claim_amount` more with its claim."""

    amount: float
    claim_amount: float


class Knock(NamedTuple):
    """Sets the claims on the walls."""

    exercisable: bool
    moments: Numbers  # for each axis's lower and upper wall: what daily watching takes from a claim's jump there


class Run(NamedTuple):
    """One program, at one level and one set of correlations."""

    first: int  # where the program lies in the launch's table
    end: int
    level: float
    steps: float
    slots: int
    points0: int  # the most that any mesh has
    points1: int
    points2: int
    turn: int  # a GPU may take it in several launches, whose workspace lasts
    turns: int
    correlation01: float
    correlation02: float
    correlation12: float


class PassKind(IntEnum):
    """kernels/lattice says what each does."""

    FILTER = 0
    MOVE = 1
    SUM = 2
    PLANE = 3
    RAMP = 4
    READ = 5
    READ_A_POINT = 6
    SAVE = 7
    LOAD = 8
    # The adjoint's.
    STEP = 9
    TRANSPOSED_MOVE = 10
    FILTER_SLOPE = 11
    MOVE_SLOPES = 12
    SUM_SLOPES = 13
    PLANE_SLOPES = 14


class Pass(NamedTuple):
    """Of the lattice march, over some strips of nodes. Grids are places in the workspace, in their own precision."""

    single: bool
    first_strip: int
    strips: int
    to: int
    source: int
    kind: PassKind
    data: int  # in the table; for a sum or a read, among the whole numbers
    reach: int  # how far from a node it reads, in memory
    scratch: int  # in doubles
    size: int  # a filter's reach in cells, a move's diagonals, a sum's terms, or the nodes that are read
    stride: int  # between the nodes that a filter or a move takes; or the place of a point's weights in the table
    axis: int
    nearest: int  # a move's first diagonal


class LatticeShape(NamedTuple):
    assets: int
    pitch: int  # the length of a table along one axis
    passes: int
    strips: int  # the whole numbers start with their addresses, and then have their places along each axis
    grids: int  # the doubles that they take in the workspace
    scratch: int  # the most that a pass needs
    reads: int


class LatticeShare(NamedTuple):
    """One march's part in a launch on a GPU."""

    first_block: int
    blocks: int
    first_pass: int
    end_pass: int
    march: int  # its number among those of its program
    marches: int  # how many those are
    table_size: int
    code: int  # this and the next two are places in the inputs
    table: int
    variation: int
    own_table: int  # this and the next are places in the workspace
    work: int
    out: int


class Threads(ctypes.Structure):
    """What the threads of one call share with their kernels. Python writes the first two, and kernels the third."""

    _fields_ = (("cancelled", c_int), ("idle", c_int), ("lent", c_int))


class Strided(ctypes.Structure):
    """An array whose first axis counts contracts, with its address and strides in bytes.

    One that was not expanded to the batch has `cycle` rows, each of which serves `every` contracts in turn.
    """

    _fields_ = (("every", c_longlong), ("cycle", c_longlong), ("address", c_longlong), ("stride", c_longlong * 3))


def _arrays(names: str) -> tuple[tuple[str, Any], ...]:
    return tuple((name, Strided) for name in names.split())


class FrameCall(ctypes.Structure):
    """Contracts without units, and room for their frames."""

    _fields_ = (
        *_arrays("sign forward covariance loadings rotation spacing radius"),
        *((name, c_double) for name in ("underlying", "shape", "early", "budget")),
    )


class KinkCall(ctypes.Structure):
    """Such contracts, and room for their derivatives in the log spots."""

    _fields_ = (*_arrays("sign forward covariance results errors"), ("underlying", c_double), ("shape", c_double))


class EuropeanCall(ctypes.Structure):
    """A batch, room for its results, and what engine/flat/compiled_european.py decides for all of it."""

    _fields_ = (
        *_arrays("resolutions weights sign strike maturity rate weight spot vol dividend correlation"),
        *_arrays("converged price error delta gamma vega cega theta rho"),
        *_arrays("delta_error gamma_error vega_error cega_error theta_error rho_error"),
        *((name, c_double) for name in ("underlying", "shape", "tol", "tight_tol", "budget", "least_resolution")),
        *((name, c_double) for name in ("levels", "most_lines", "most_points", "scratch", "turn")),
    )


class OneCall(ctypes.Structure):
    """Comes before a lone contract's EuropeanCall. The sizes are in bytes, but that of the workspace in doubles."""

    _fields_ = tuple((name, c_longlong) for name in ("assets", "greeks", "shared", "terms", "work"))


def header() -> str:
    """Every number, table, enumeration and record above."""
    lines = ["// Generated by gpu_hoc/scheme/declarations.py."]
    for name, value in globals().items():
        if name.isupper() and isinstance(value, int | float):
            lines.append(f"HOC_CONSTANT {'int' if isinstance(value, int) else 'double'} {name} = {value!r};")
        elif name.isupper() and isinstance(value, tuple):
            lines.append(f"HOC_TABLE double {name}[] = {{{', '.join(map(repr, value))}}};")
        elif isinstance(value, type) and value.__module__ == __name__:
            lines.append(f"struct {name} {{ {' '.join(_members(value))} }};")
    return "\n".join(lines) + "\n"


def _members(record: Any) -> list[str]:
    if issubclass(record, IntEnum):
        return [f"static constexpr int {member.name} = {member.value};" for member in record]
    if issubclass(record, tuple):
        return [f"double {name};" for name, kind in record.__annotations__.items() if kind != Numbers]
    members = []
    for name, kind in record._fields_:
        while issubclass(kind, ctypes.Array):
            name, kind = f"{name}[{kind._length_}]", kind._type_
        spelling = {c_double: "double", c_int: "int", c_longlong: "long long"}.get(kind, kind.__name__)
        members.append(f"{spelling} {name};")
    return members


def kernel_folder() -> Path:
    """Inside an installed package, and beside it in a clone."""
    package = Path(__file__).resolve().parents[1]
    return package / "kernels" if (package / "kernels" / "device.cu").exists() else package.parent / "kernels"


def fingerprint() -> int:
    """Of all that the CPU kernels are built from. A library with another one is stale."""
    folder = kernel_folder()
    sources = sorted(path for pattern in ("*.*h", "*.cpp", "*/*.*h") for path in folder.glob(pattern))
    return zlib.crc32(b"".join([header().encode(), *(path.read_bytes() for path in sources)]))
