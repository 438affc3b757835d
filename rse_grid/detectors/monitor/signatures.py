"""The signatures of causes: what each would have added to the innovations of some recent steps."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rse_grid.arrays import Floats, Indices
from rse_grid.detectors.monitor.columns import Causes, Columns
from rse_grid.detectors.monitor.kalman import KalmanGains
from rse_grid.detectors.monitor.scan import Floor
from rse_grid.detectors.monitor.tracker import FilterStep
from rse_grid.detectors.monitor.tuning import TUNING
from rse_grid.models.network import Network


class Motion(NamedTuple):
    """What some columns do at each substep, from the one before their onset."""

    nodes: Floats
    """(substeps, k, 2 n): how far they move the angles and the speeds."""
    readings: dict[int, Floats]
    """By column, how far those that are simulated move the readings."""


class _Frame(NamedTuple):
    row: int
    step: FilterStep
    lapse: int
    """How many frames have passed since the last."""
    age: Indices
    """For each column, its place in a `Motion`. It is 0 before the onset."""
    path: Floats


class Signatures:
    """Passes causes through the filter as it ran over ``steps[1:]``. Onsets count in substeps before now."""

    def __init__(self, causes: Causes, gains: KalmanGains, steps: Sequence[FilterStep], floor: Floor) -> None:
        self._causes, self._gains, self._steps, self._design = causes, gains, steps, causes.design
        self.substep_s = self._design.conditions.step_s / float(gains.phases)
        times_s = np.array([step.time_s for step in steps])
        self.ago = np.rint((times_s[-1] - times_s) / self.substep_s).astype(int)
        """That of each step."""
        self.heard = np.array([step.used > 0 for step in steps[1:]])
        self.whitener = np.linalg.inv(np.linalg.cholesky(floor.covariance(times_s[1:][self.heard])))
        """Over the frames that were heard, for noise and model error together."""
        self._runs: dict[Network, Floats] = {}
        self._as_designed = all(
            not step.used or (not step.afresh and np.array_equal(step.weights, gains.scale))
            for step in steps[1:]
        )

    def motion(self, columns: Columns, oldest: int) -> Motion:
        """Follow some columns for as long as an onset this old needs."""
        gains, n = self._gains, self._gains.nodes
        moved = np.flatnonzero(columns.force.any(axis=1) | (columns.feedback is not None))
        breakers = sum(cause.kind == "breakers" for cause in columns.causes)
        states = np.zeros((oldest + 3, len(moved), 3 * n), dtype=gains.substep.dtype)
        states[1:, :, 2 * n :] = columns.force[moved]
        for state, after in pairwise(states[1:]):
            if columns.feedback is not None:
                angle, speed = state[:breakers, :n], state[:breakers, n : 2 * n]
                state[:breakers, 2 * n :] += columns.feedback(angle + self.substep_s / 2 * speed, speed)
            after[:, : 2 * n] = state @ gains.substep
        nodes = np.zeros((len(states), len(columns.force), 2 * n), dtype=states.dtype)
        nodes[:, moved] = states[..., : 2 * n]
        present, difference = self._causes.situation.network, self._design.channels.difference
        readings = {
            column: difference(self._simulated(network, oldest), self._simulated(present, oldest))
            for column, network in columns.networks.items()
        }
        return Motion(nodes, readings)

    def filtered(
        self, columns: Columns, motion: Motion, which: Indices, ago: Indices, derivatives: int | None = None
    ) -> Floats:
        """Return the signatures of some columns, each begun ``ago``: (k, frames, channels).

        From ``derivatives`` on, they are differentiated by the time of the onset.
        """
        late = len(which) if derivatives is None else derivatives
        exact = np.isin(which, list(motion.readings))
        if not self._as_designed or (exact.any() and self._design.small):
            return self._in_full(columns, motion, which, ago, late)
        seen = self._in_coordinates(columns, self._frames(motion, which, ago, late), which, late)
        if exact.any():
            seen[exact] = self._in_full(columns, motion, which[exact], ago[exact], int(exact[:late].sum()))
        return seen

    def _in_full(self, columns: Columns, motion: Motion, which: Indices, ago: Indices, late: int) -> Floats:
        gains, channels, jump = self._gains, self._design.channels, columns.jump[which].astype(np.float32)
        jump[late:], scale = 0, gains.scale.astype(np.float32)
        exact = np.flatnonzero(np.isin(which, list(motion.readings))).tolist()
        estimate, offset = np.zeros((len(which), 3 * gains.nodes), np.float32), np.zeros_like(jump)
        seen = np.zeros((len(self.whitener), *jump.shape), np.float32)
        for row, step, lapse, age, path in self._frames(motion, which, ago, late):
            for _ in range(lapse):
                estimate = gains.propagate(estimate)
            path[exact], effect, weights = 0, jump * (age > 0)[:, None], step.weights.astype(np.float32)
            for k in exact:
                run, at = motion.readings[which[k]], age[k]
                if at:
                    effect[k] = run[at] if k < late else (run[at - 1] - run[at + 1]) / (2 * self.substep_s)
            error = gains.expand(gains.observe(path - estimate[:, : path.shape[1]])) / scale + effect - offset
            innovation = channels.centre(error * weights, weights)
            correction = (
                gains.read_off(innovation, step.situation.least_view(step.time_s))
                if step.afresh
                else gains.correct(innovation)
            )
            estimate += correction.state
            offset += correction.offset * (weights / np.maximum(weights, 1e-9) ** 2)
            seen[row] = correction.whitened * (weights > 0)
        return self._whitened(seen).swapaxes(0, 1)

    def ramps(self, nodes: Indices, steps: Floats, ago: Indices) -> Floats:
        """Return the signatures of a unit rate of power at some nodes, at two ages: (2, k, frames, channels).

        The younger is twice as old as the step that fits best, and the older began two windows ago. Only
        what those ``steps`` can't mimic is left in them, so that a cause's first column still gives its size.
        """
        gains, step_s, each = self._gains, self._design.conditions.step_s, np.arange(len(nodes))
        back = np.rint(self.ago[1:][self.heard] / float(gains.phases)).astype(int)
        oldest = round(2 * TUNING.window_s / step_s)
        ages = np.minimum(np.rint([2 * ago / float(gains.phases), oldest + 0 * ago]).astype(int), oldest)
        course = np.pad(gains.ramping(nodes, oldest) * step_s, ((1, 0), (0, 0), (0, 0)))
        inside = course[np.maximum(ages[..., None] - back, 0), each[:, None]]
        used = np.array([step.weights > 0 for step in self._steps[1:]])[self.heard]
        rows = gains.expand(np.concatenate(np.concatenate(inside))).reshape(*inside.shape[:3], -1)
        ramps: Floats = self.whitener.astype(rows.dtype) @ (rows * used)
        shares = (ramps * steps).sum(axis=(2, 3)) / ((steps**2).sum(axis=(1, 2)) + 1e-12)
        return np.asarray(ramps - shares[..., None, None] * steps)

    def _frames(self, motion: Motion, which: Indices, ago: Indices, late: int) -> Iterator[_Frame]:
        """Go through the frames that were heard since the first onset."""
        steps = [(step, now) for step, now in zip(self._steps[1:], self.ago[1:], strict=True) if step.used]
        before = None
        for row, (step, now) in enumerate(steps):
            if now <= ago.max():
                age = np.maximum(ago - now + 1, 0)
                path = motion.nodes[age, which]
                earlier, later = (
                    motion.nodes[np.maximum(age[late:] + by, 0), which[late:]] for by in (-1, 1)
                )
                path[late:] = (earlier - later) / (2 * self.substep_s)
                lapse = 0 if before is None else round((before - now) / float(self._gains.phases))
                yield _Frame(row, step, lapse, age, path)
                before = now

    def _in_coordinates(
        self, columns: Columns, frames: Iterator[_Frame], which: Indices, late: int
    ) -> Floats:
        """Do the same with a fraction of the work, for steps whose weights are those of the design.

        The motion of the nodes then stays on the bases, and what a jump has outside them fades by itself.
        """
        gains, channels, states = self._gains, self._design.channels, 3 * self._gains.nodes
        distinct, place = np.unique(which[:late], return_inverse=True)
        jump = channels.centre(columns.jump[distinct] * gains.scale, gains.scale).astype(np.float32)
        jump, on_bases = jump[place], gains.coordinates(jump)[place]
        gain = gains.offset_gain[0] * ~jump[:, channels.speeds].any(axis=1)
        estimate, taken = np.zeros((len(which), states), np.float32), np.zeros(late, np.float32)
        inside = np.zeros((len(self.whitener), len(which), len(gains.update)), np.float32)
        outside, first = np.zeros((len(inside), late), np.float32), len(inside) - 1
        for row, _, lapse, age, path in frames:
            for _ in range(lapse):
                estimate = gains.propagate(estimate)
            innovation, begun = gains.observe(path - estimate[:, : path.shape[1]]), age[:late] > 0
            innovation[:late] += on_bases * begun[:, None]
            if row < len(inside) - 1:
                estimate += innovation @ gains.update[:, :states]
            inside[row], outside[row] = (
                innovation @ gains.update[:, states:],
                np.sqrt(1 - gain) * (begun - taken),
            )
            taken, first = taken + gain * (begun - taken), min(first, row)
        # Whitening looks only back, so the frames before the first onset stay empty.
        inside, outside = self._whitened(inside)[first:], self._whitened(outside)[first:, :, None]
        inside[:, :late] -= outside * on_bases
        seen = np.zeros((len(which), len(self.whitener), channels.size), np.float32)
        filled = seen.swapaxes(0, 1)[first:]
        filled[:] = gains.expand(np.concatenate(inside)).reshape(filled.shape)
        filled[:, :late] += outside * jump
        return seen

    def _whitened(self, rows: Floats) -> Floats:
        flat = self.whitener.astype(rows.dtype) @ rows.reshape(len(rows), -1)
        return flat.reshape(rows.shape)

    def _simulated(self, network: Network, oldest: int) -> Floats:
        """Return the readings of a network at the substeps of a `Motion`."""
        if len(self._runs.get(network, ())) < oldest + 3:
            model, channels = self._design.model, self._design.channels
            readings, state, still = [], self._causes.state, np.zeros(model.size)
            for _ in range(oldest + 2):
                readings.append(channels.expect(network, state))
                state = model.predict(network, state, still, still, self.substep_s)
            self._runs[network] = np.array([readings[0], *readings])
        return self._runs[network][: oldest + 3]
