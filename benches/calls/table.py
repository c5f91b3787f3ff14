"""A result, and how results are printed."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Line:
    """A figure beside the one that it is compared with. A target is for their ratio, if any."""

    work: str
    unit: str
    figure: float
    against: str = ""
    base: float = 0
    at_most: float | None = None
    at_least: float | None = None

    def cells(self) -> list[str]:
        judged, unit, against, ratio, target = self.figure, f" {self.unit}", "", "", ""
        if self.base:
            judged, unit = self.figure / self.base, "x"
            against, ratio = f"{self._amount(self.base)}, {self.against}", f"{judged:.2f}x"
        if self.at_most is not None:
            target = f"{self.at_most:g}{unit} or less: {_verdict(judged <= self.at_most)}"
        if self.at_least is not None:
            target = f"{self.at_least:g}{unit} or more: {_verdict(judged >= self.at_least)}"
        return [self.work, self._amount(self.figure), against, ratio, target]

    def _amount(self, value: float) -> str:
        return f"{value:,.{2 if 0 < value < 10 else 0}f} {self.unit}"


def markdown(lines: Sequence[Line]) -> str:
    rows = [["work", "scaca", "against", "ratio", "target"], *(it.cells() for it in lines)]
    widths = [max(map(len, column)) for column in zip(*rows)]
    rows.insert(1, ["-" * it for it in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def _verdict(met: bool) -> str:
    return "met" if met else "missed"
