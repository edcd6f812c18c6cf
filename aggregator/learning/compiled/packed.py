"""A report's modes and samples in little room, and the compiled loops that read them there.

Each step of a load is one byte: its mode, and whether there is a sample. Only real samples take more.
"""

from typing import Any, NamedTuple

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from formulations.jit import inlined, scratch, threaded

GUESS = 1e-6  # marks a mode that was inferred, by keeping it this far from 0 or 1
_ON = 126  # the code of a mode of 1. The codes between 0 and this are guessed shares of a step.
_MISSING = 127
_SAMPLED = 128  # is added to the code of a step that has a sample
MODES = np.tile(np.r_[0.0, np.linspace(GUESS, 1 - GUESS, _ON - 1), 1.0, np.nan], 2)  # by code
_SURE = np.where(MODES % 1 == 0, MODES, np.nan).astype(np.float32)
_TILE = 64  # loads that go from rows to columns together, so that both stay in the cache


class Packed(NamedTuple):
    codes: Any  # (loads, steps)
    samples_c: Floats  # load by load, oldest first
    starts: Ints  # (loads + 1,): where each load's are


@threaded()
def pack(temperature_c: Floats, on: Floats, first: int, packed: Packed) -> None:
    """Put these columns in, as the loads from `first` on. `starts` must be right already."""
    places = scratch(_TILE, np.int64)
    row = scratch(_TILE, np.uint8)
    for begin in range(0, on.shape[1], _TILE):
        width = min(_TILE, on.shape[1] - begin)
        codes = packed.codes[first + begin :]
        for j in range(width):
            places[j] = packed.starts[first + begin + j]
        for k in range(len(on)):
            modes = on[k, begin:]
            samples_c = temperature_c[k, begin:]
            for j in range(width):
                has_mode = not np.isnan(modes[j])
                mode = modes[j] if has_mode else 0.0
                code = np.int32(mode * (_ON - 2) + 0.5) + (mode > 0) + (mode == 1)
                row[j] = (code if has_mode else _MISSING) + _SAMPLED * (not np.isnan(samples_c[j]))
            for j in range(width):
                codes[j, k] = row[j]
                if row[j] >= _SAMPLED:
                    packed.samples_c[np.uint64(places[j])] = samples_c[j]
                    places[j] += 1


@inlined()
def _place(packed: Packed, i: int, row: int) -> int:
    """Of a load's first sample from `row` on."""
    codes = packed.codes[i, row:]
    later = 0
    for k in range(len(codes)):
        later += codes[k] >> 7
    return int(packed.starts[i + 1] - later)


@threaded()
def unpack(packed: Packed, loads: Ints, rows: Ints, temperature_c: Floats, on: Floats, column: int) -> None:
    """Fill the columns from `column` on with these loads' steps, from each one's own first row."""
    places = scratch(_TILE, np.int64)
    for begin in range(0, len(loads), _TILE):
        own = loads[begin : begin + _TILE]
        firsts = rows[begin:]
        for j in range(len(own)):
            places[j] = _place(packed, own[j], firsts[j])
        for k in range(len(on)):
            modes = on[k, column + begin :]
            samples_c = temperature_c[k, column + begin :]
            for j in range(len(own)):
                code = packed.codes[np.uint64(own[j]), np.uint64(firsts[j] + k)]
                modes[j] = MODES[code]
                samples_c[j] = np.nan
                if code >= _SAMPLED:
                    samples_c[j] = packed.samples_c[np.uint64(places[j])]
                    places[j] += 1


@threaded()
def sure_modes(codes: Any, first: int, last: int, row: int, usable: Bools, on: Floats) -> None:
    """Fill the columns `first` to `last` − 1 with modes from `row` on. A guessed one is NaN."""
    for begin in range(first, last, _TILE):
        own = codes[begin : min(begin + _TILE, last)]
        used = usable[begin:]
        for k in range(len(on)):
            modes = on[k, begin:]
            for j in range(len(own)):
                modes[j] = _SURE[own[j, np.uint64(row + k)] if used[j] else _MISSING]


@threaded()
def last_rows(codes: Any, loads: Ints, begin: int, ends: Ints, unlike: Ints) -> None:
    """Move each of `ends` back to just after the last mode that is `unlike` 0 or 1. Any is unlike −1."""
    for j in range(len(loads)):
        own = codes[loads[j]]
        end = ends[j]
        while end > begin:
            code = own[np.uint64(end - 1)] & _MISSING
            if code != _MISSING and (2 * code > _ON) != unlike[j]:
                break
            end -= 1
        ends[j] = end


@threaded()
def recent_rows(packed: Packed, loads: Ints, begins: Ints, ends: Ints, samples: int, steps: int) -> None:
    """Move each of `begins` on, to leave this many `samples`, or else this many `steps` and one sample."""
    for j in range(len(loads)):
        codes = packed.codes[loads[j]]
        place = _place(packed, loads[j], ends[j])
        seen = 0
        for k in range(ends[j] - 1, begins[j], -1):
            if codes[k] >= _SAMPLED:
                place -= 1
                seen += not np.isnan(packed.samples_c[place])
            if seen >= samples or (seen and ends[j] - k >= steps):
                begins[j] = k
                break


@threaded()
def add_up(
    codes: Any, loads: Ints, row: int, cells: Ints, rated_kw: Floats, shares: Floats, sums_kw: Floats
) -> None:
    """Add these loads' power from `row` on to their `cells`, which are the rows of `sums_kw`.

    `shares` has the share of its rating that a load draws, by code.
    """
    for j in range(len(loads)):
        own = codes[loads[j], row:]
        total_kw = sums_kw[cells[j]]
        kw = rated_kw[loads[j]]
        for k in range(len(total_kw)):
            total_kw[k] += kw * shares[own[k]]


@threaded()
def drop_glitches(packed: Packed, first: int, last: int, widest_c: Floats) -> None:
    """Blank each sample that lies further than `widest_c` from each that it has at a neighbouring step."""
    for i in range(first, last):
        codes = packed.codes[i]
        samples_c = packed.samples_c[packed.starts[i] : packed.starts[i + 1]]
        jumps = 0
        for place in range(len(samples_c) - 1):
            jumps += abs(samples_c[place + 1] - samples_c[place]) > widest_c[i]
        place = 0
        before_c = np.nan  # the jump from the step before
        for k in range(len(codes) if jumps else 0):
            if codes[k] >= _SAMPLED:
                follows = k + 1 < len(codes) and codes[k + 1] >= _SAMPLED
                after_c = abs(samples_c[place + 1] - samples_c[place]) if follows else np.nan
                if np.fmin(before_c, after_c) > widest_c[i]:
                    samples_c[place] = np.nan
                place = place + 1
                before_c = after_c
