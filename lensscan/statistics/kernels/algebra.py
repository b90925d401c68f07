"""Small linear algebra, complex numbers and interpolation, with an independent problem in each lane.

    S = L D L',    x' S^-1 y = (L^-1 x)' D^-1 (L^-1 y)

S is a symmetric matrix of three or four dimensions, L is lower triangular with a unit diagonal, and D is
diagonal. `factor_3` finds L and D, `solve_3` returns L^-1 x, and `dot_3` of two such results is x' S^-1 y.
The functions that end in 4 do the same in four dimensions. The factors are found without pivoting, which
stays accurate for the long, thin components of a sky posterior.

The coordinates are called x, y, z and u, whichever parameters they hold.
"""

from typing import NamedTuple

import numpy as np

from lensscan.compilation import inlined
from lensscan.statistics.kernels.lanes import (
    Lanes,
    Pointer,
    advance,
    floor,
    gather_neighbours,
    maximum,
    minimum,
)

_LEAST_PIVOT = 1e-14  # an entry of D is at least this, since rounding could make it negative


class Complex(NamedTuple):
    """A complex number in each lane."""

    real: Lanes
    imag: Lanes


@inlined
def plus(a: Complex, b: Complex) -> Complex:
    """Return the complex sum a + b."""
    return Complex(a.real + b.real, a.imag + b.imag)


@inlined
def times(a: Complex, b: Complex) -> Complex:
    """Return the complex product a b."""
    return Complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


@inlined
def conjugate(a: Complex) -> Complex:
    """Return the complex conjugate of a."""
    return Complex(a.real, -a.imag)


@inlined
def scaled(a: Complex, factor: Lanes) -> Complex:
    """Return a times a real factor."""
    return Complex(a.real * factor, a.imag * factor)


@inlined
def squared_size(a: Complex) -> Lanes:
    """Return |a|^2."""
    return a.real * a.real + a.imag * a.imag


@inlined
def phasor(angle: Lanes) -> Complex:
    """Return exp(i angle) to within 1e-5, as the square of a Taylor series at half the reduced angle."""
    turns = angle * (0.5 / np.pi)
    half = (turns - floor(turns + 0.5)) * np.pi
    x = half * half
    cosine = 1 + x * (-1 / 2 + x * (1 / 24 + x * (-1 / 720 + x * (1 / 40320 - x * (1 / 3628800)))))
    sine = half * (1 + x * (-1 / 6 + x * (1 / 120 + x * (-1 / 5040 + x * (1 / 362880)))))
    return times(Complex(cosine, sine), Complex(cosine, sine))


class Vector3(NamedTuple):
    """A vector of three coordinates in each lane."""

    x: Lanes
    y: Lanes
    z: Lanes


class Vector4(NamedTuple):
    """A vector of four coordinates in each lane."""

    x: Lanes
    y: Lanes
    z: Lanes
    u: Lanes


class Symmetric3(NamedTuple):
    """The lower triangle of a symmetric 3 x 3 matrix in each lane."""

    xx: Lanes
    yx: Lanes
    yy: Lanes
    zx: Lanes
    zy: Lanes
    zz: Lanes


class Factor3(NamedTuple):
    """The factors of a 3 x 3 matrix: the reciprocals of D, and the entries of L below its diagonal."""

    inverse_x: Lanes
    inverse_y: Lanes
    inverse_z: Lanes
    yx: Lanes
    zx: Lanes
    zy: Lanes


class Factor4(NamedTuple):
    """The factors of a 4 x 4 matrix: those of its leading block, the last 1 / D, and the last row of L."""

    leading: Factor3
    inverse_u: Lanes
    ux: Lanes
    uy: Lanes
    uz: Lanes


@inlined
def reciprocal(pivot: Lanes) -> Lanes:
    """Return one over an entry of D, which is kept positive."""
    return 1.0 / maximum(pivot, _LEAST_PIVOT)


@inlined
def factor_3(s: Symmetric3) -> Factor3:
    """Return the factors L and D of a positive definite 3 x 3 matrix."""
    inverse_x = reciprocal(s.xx)
    yx, zx = s.yx * inverse_x, s.zx * inverse_x
    inverse_y = reciprocal(s.yy - yx * s.yx)
    rest = s.zy - yx * s.zx
    zy = rest * inverse_y
    return Factor3(inverse_x, inverse_y, reciprocal(s.zz - zx * s.zx - zy * rest), yx, zx, zy)


@inlined
def solve_3(factor: Factor3, vector: Vector3 | Vector4) -> Vector3:
    """Return L^-1 times the first three coordinates of `vector`."""
    y = vector.y - factor.yx * vector.x
    return Vector3(vector.x, y, vector.z - factor.zx * vector.x - factor.zy * y)


@inlined
def dot_3(factor: Factor3, a: Vector3 | Vector4, b: Vector3 | Vector4) -> Lanes:
    """Return a' D^-1 b over the first three coordinates, where a and b are results of a solve."""
    return a.x * factor.inverse_x * b.x + a.y * factor.inverse_y * b.y + a.z * factor.inverse_z * b.z


@inlined
def inverse_determinant_3(factor: Factor3) -> Lanes:
    """Return 1 / det S for the 3 x 3 matrix S that has these factors."""
    return factor.inverse_x * factor.inverse_y * factor.inverse_z


@inlined
def factor_4(leading: Symmetric3, last_row: Vector4) -> Factor4:
    """Return the factors of a positive definite 4 x 4 matrix, given as a 3 x 3 block and a last row."""
    factor = factor_3(leading)
    row = solve_3(factor, last_row)
    inverse_u = reciprocal(last_row.u - dot_3(factor, row, row))
    return Factor4(
        factor, inverse_u, row.x * factor.inverse_x, row.y * factor.inverse_y, row.z * factor.inverse_z
    )


@inlined
def solve_4(factor: Factor4, vector: Vector4) -> Vector4:
    """Return L^-1 times `vector`, in four dimensions."""
    x, y, z = solve_3(factor.leading, vector)
    return Vector4(x, y, z, vector.u - factor.ux * x - factor.uy * y - factor.uz * z)


@inlined
def dot_4(factor: Factor4, a: Vector4, b: Vector4) -> Lanes:
    """Return a' D^-1 b, where a and b are results of `solve_4`."""
    return dot_3(factor.leading, a, b) + a.u * factor.inverse_u * b.u


@inlined
def add_3(a: Symmetric3, b: Symmetric3) -> Symmetric3:
    """Return the sum of two symmetric 3 x 3 matrices."""
    return Symmetric3(a.xx + b.xx, a.yx + b.yx, a.yy + b.yy, a.zx + b.zx, a.zy + b.zy, a.zz + b.zz)


@inlined
def locate(value: Lanes, origin: float, inverse_step: float, nodes: int) -> tuple[Lanes, Lanes]:
    """Return the index of the cell of an even grid that holds `value`, and the fraction of the way across it.

    A value beyond the grid is moved to the nearer end, and a NaN to the first node.
    """
    position = minimum(maximum((value - origin) * inverse_step, 0.0), nodes - 1)
    cell = minimum(floor(position), nodes - 2)
    return cell, position - cell


@inlined
def interpolate(table: Pointer, index: Lanes, fraction: Lanes) -> Lanes:
    """Return the value that lies `fraction` of the way from table[index] to the next element."""
    low, high = gather_neighbours(table, index)
    return low + (high - low) * fraction


@inlined
def interpolate_2d(table: Pointer, stride: int, index: Lanes, down: Lanes, fraction: Lanes) -> Lanes:
    """Interpolate from table[index] by `down` toward the next row, and by `fraction` toward the next column.

    The table's rows are `stride` elements apart.
    """
    low = interpolate(table, index, fraction)
    return low + (interpolate(advance(table, stride), index, fraction) - low) * down
