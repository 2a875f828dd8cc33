"""Small Fourier transforms for codelets, one in each lane."""

import cmath
import math
from dataclasses import dataclass

from onboard._kernels.cpu.codelets import FloatPointer, Register, transposed


@dataclass(frozen=True)
class ComplexVector:
    """A complex number in each lane. In memory they are a point: the real parts, then the imaginary."""

    real: Register
    imag: Register

    def __add__(self, other: "ComplexVector") -> "ComplexVector":
        return ComplexVector(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "ComplexVector") -> "ComplexVector":
        return ComplexVector(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "ComplexVector | complex") -> "ComplexVector":
        real = self.real.fma(other.real, -(self.imag * other.imag))
        return ComplexVector(real, self.real.fma(other.imag, self.imag * other.real))

    def conjugate(self) -> "ComplexVector":
        return ComplexVector(self.real, -self.imag)

    def scaled(self, factor: float) -> "ComplexVector":
        return ComplexVector(self.real * factor, self.imag * factor)

    def rotated(self, eighths: float) -> "ComplexVector":
        """Times exp(j·2π·eighths/8). Whole eighths take few multiplications, or none."""
        if eighths % 1:
            return self * cmath.exp(0.25j * math.pi * eighths)
        if eighths % 2:
            return (self + self.rotated(2)).scaled(0.5**0.5).rotated(eighths - 1)
        return ComplexVector(-self.imag, self.real).rotated(eighths - 2) if eighths % 8 else self


def load(place: FloatPointer) -> ComplexVector:
    return ComplexVector(place.load(), place.after(1, place.lanes).load())


def store(place: FloatPointer, point: ComplexVector) -> None:
    place.store(point.real)
    place.after(1, place.lanes).store(point.imag)


def spread(table: FloatPointer, index: int) -> ComplexVector:
    """The complex64 at `index`, in every lane."""
    return ComplexVector(*(table.after(2 * index + part, 1).spread() for part in (0, 1)))


def transposed_points(points: list[ComplexVector]) -> list[ComplexVector]:
    return list(map(ComplexVector, transposed(p.real for p in points), transposed(p.imag for p in points)))


def dft(points: list[ComplexVector], sign: int) -> list[ComplexVector]:
    """X[k] = Σ x[n]·exp(sign·j2πnk/N)."""
    size = len(points)
    if size == 1:
        return points
    if size % 2:
        return _odd_dft(points, sign)
    even, odd = dft(points[::2], sign), dft(points[1::2], sign)
    pairs = [(even[k], point.rotated(sign * 8 * k / size)) for k, point in enumerate(odd)]
    return [a + b for a, b in pairs] + [a - b for a, b in pairs]


def _odd_dft(points: list[ComplexVector], sign: int) -> list[ComplexVector]:
    size, half = len(points), range(1, len(points) // 2 + 1)
    sums = {n: points[n] + points[-n] for n in half}
    differences = {n: points[n] - points[-n] for n in half}
    result = [sum(sums.values(), points[0])] * size
    for k in half:
        cosines = sum((sums[n].scaled(math.cos(2 * math.pi * n * k / size)) for n in half), points[0])
        first, *rest = (differences[n].scaled(math.sin(2 * math.pi * n * k / size)) for n in half)
        sines = sum(rest, first).rotated(2 * sign)
        result[k], result[-k] = cosines + sines, cosines - sines
    return result
