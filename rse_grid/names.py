"""How buses, lines, channels and attacks are named."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

Name = int | str
"""A bus as its case names it, or the 1-based number of an input or output of a plain linear system."""

Line = tuple[Name, ...]
"""A branch: its two buses in order, then its circuit number if it has parallel circuits."""


def name_order(name: Name) -> tuple[bool, Name]:
    """Sort key for names: numbers first, then text."""
    return isinstance(name, str), name


def line_order(line: Line) -> tuple[tuple[bool, Name], ...]:
    """Sort key for lines."""
    return tuple(map(name_order, line))


def line_label(line: Line) -> str:
    """Write a line as ``16-17``, or ``42-49#2`` for one of several circuits."""
    return f"{line[0]}-{line[1]}" + "".join(f"#{circuit}" for circuit in line[2:])


def parse_name(text: str) -> Name:
    """Read a name from text: a whole number where the text is one."""
    text = text.strip()
    return int(text) if text.isascii() and text.isdigit() else text


def column(quantity: str, name: Name) -> str:
    """Name a channel or a state, such as ``va_degree:16``."""
    return f"{quantity}:{name}"


@dataclass(frozen=True, init=False)
class Description:
    """What is under attack: open lines, and the buses of corrupted actuators and sensors.

    Empty, and false, when nothing is. Two descriptions of the same attack are equal, in whatever order
    their parts were given.
    """

    lines: tuple[Line, ...]
    actuators: tuple[Name, ...]
    sensors: tuple[Name, ...]

    def __init__(
        self,
        lines: Iterable[Iterable[Name]] = (),
        actuators: Iterable[Name] = (),
        sensors: Iterable[Name] = (),
    ) -> None:
        ordered = {(*sorted(line[:2], key=name_order), *line[2:]) for line in map(tuple, lines)}
        object.__setattr__(self, "lines", tuple(sorted(ordered, key=line_order)))
        object.__setattr__(self, "actuators", tuple(sorted(set(actuators), key=name_order)))
        object.__setattr__(self, "sensors", tuple(sorted(set(sensors), key=name_order)))

    def __bool__(self) -> bool:
        return bool(self.lines or self.actuators or self.sensors)

    def __str__(self) -> str:
        parts = [f"line {line_label(line)}" for line in self.lines]
        parts += [f"actuator {name}" for name in self.actuators]
        parts += [f"sensor {name}" for name in self.sensors]
        return ", ".join(parts) or "no attack"

    def within(self, other: "Description") -> bool:
        """Tell whether every part of this attack is a part of ``other``."""
        return (
            set(self.lines) <= set(other.lines)
            and set(self.actuators) <= set(other.actuators)
            and set(self.sensors) <= set(other.sensors)
        )

    def to_json(self) -> dict[str, Any]:
        """Return the description as results spell it."""
        return {
            "lines": [list(line) for line in self.lines],
            "actuators": list(self.actuators),
            "sensors": list(self.sensors),
        }
