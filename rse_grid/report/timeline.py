"""The true attack against the defence's belief and alarms."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from rse_grid.report.story import Story
from rse_grid.report.style import AMBER, BLUE, INK, PALE_RED, label
from rse_grid.report.thinning import Span

LABEL_LENGTH = 28
_MOST_ROWS = 14
_ALARM: dict[str, Any] = {"marker": "v", "markersize": 5, "color": INK, "linestyle": "", "clip_on": False}


def timeline_rows(story: Story) -> dict[str, list[str]]:
    """Return each row's label, with the parts that it stands for. The attacked ones come first."""
    named = list({**(story.true or {}), **story.alarms, **(story.believed or {})})
    if len(named) <= _MOST_ROWS:
        return {part: [part] for part in named}
    shown, rest = named[: _MOST_ROWS - 1], named[_MOST_ROWS - 1 :]
    return {part: [part] for part in shown} | {f"{len(rest):,} others": rest}


def draw_timeline(axes: Axes, story: Story) -> None:
    """Draw a row for each line, actuator and sensor that was attacked or accused."""

    def bars(stretches: list[Span], row: int, height: float, colour: str) -> None:
        extents = [(start, stop - start) for start, stop in stretches]
        # The edge keeps a stretch of one frame visible.
        axes.broken_barh(extents, (row - height / 2, height), color=colour, linewidth=0.5)

    rows = timeline_rows(story)
    for row, members in enumerate(rows.values()):
        for found, height, colour in ((story.true, 0.68, PALE_RED), (story.believed, 0.22, BLUE)):
            bars(
                [stretch for part in members for stretch in (found or {}).get(part, ())], row, height, colour
            )
        times = [time_s for part in members for time_s in story.alarms.get(part, ())]
        axes.plot(times, [row - 0.3] * len(times), **_ALARM)
    names = [label(name, LABEL_LENGTH) for name in rows]
    if story.unexplained:
        bars(story.unexplained, len(names), 0.4, AMBER)
        names.append("unexplained")
    if not names:
        quiet = "No alarm" if story.true is None else "No line, actuator or sensor was attacked or accused"
        axes.text(0.5, 0.5, quiet, ha="center", va="center", transform=axes.transAxes)
    axes.set_yticks(range(len(names)), names)
    axes.set(xlim=story.span, ylim=(max(len(names), 1) - 0.45, -0.55))
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.grid(axis="x")
    keys = (
        (story.true, Patch(color=PALE_RED, label="true attack")),
        (story.believed, Line2D([], [], color=BLUE, linewidth=4, label="believed by the defence")),
        (story.alarms, Line2D([], [], label="alarm", **_ALARM)),
    )
    if handles := [handle for drawn, handle in keys if drawn]:
        axes.legend(handles=handles, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
