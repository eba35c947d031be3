"""Writes made-up .pomdp files, for `jtdnet reproduce control --from FOLDER`.

The agent's settings were chosen on those in FOLDER/chosen-on, and not on FOLDER/held-out.
"""

import sys
from pathlib import Path

import numpy as np


def noisy(labels, count, right):
    """A sensor that gives each state's label with chance `right`, and otherwise any other."""
    return np.where(np.eye(count, dtype=bool)[labels], right, (1 - right) / (count - 1))


def repair(levels, wear, right, cost):
    """Run, inspect or repair a machine that wears. Its output falls, and is paid by chance."""
    worn = np.eye(levels) * (1 - wear) + np.eye(levels, k=1) * wear
    worn[-1, -1] = 1
    # A state is a level of wear, and whether the last piece was good.
    good = np.linspace(0.95, 0.1, levels)
    outcome = np.stack([1 - good, good], 1).ravel()
    run = worn.repeat(2, 0).repeat(2, 1) * outcome
    mend = np.tile(np.eye(2 * levels)[0], (2 * levels, 1))
    nothing = np.eye(3)[np.full(2 * levels, 2)]
    looked = np.pad(noisy(1 * (np.arange(2 * levels) >= levels), 2, right), ((0, 0), (0, 1)))
    reward = np.zeros((3, 2 * levels, 2 * levels))
    reward[0], reward[1], reward[2] = np.tile([-1, 1], levels), -0.1, -cost
    return [run, np.eye(2 * levels), mend], [nothing, looked, nothing], reward


def find_place(colours, right, slip):
    """Walk round a loop of coloured cells, and claim to be in cell 0. A claim starts again."""
    count = len(colours)
    walks = [(1 - slip) * np.roll(np.eye(count), way, 1) + slip * np.eye(count) for way in (1, -1)]
    reward = np.zeros((3, count, count))
    reward[2] = np.where(np.arange(count) == 0, 5, -2)[:, None]
    sensor = noisy(colours, max(colours) + 1, right)
    return [*walks, np.full((count, count), 1 / count)], [sensor] * 3, reward


def carry_cue(cues, length, right, slip, flicker):
    """See a cue, walk down a corridor, and open the door that it named."""
    cells = length + 2
    cell, cue = np.tile(np.arange(cells), cues), np.arange(cues).repeat(cells)
    ahead = np.eye(cues * cells)[np.arange(cues * cells) + (cell < cells - 1)]
    at_doors = (cell == cells - 1)[:, None]
    door = np.where(at_doors, (cell == 0) / cues, np.eye(cues * cells))
    hall = np.r_[np.zeros(cues), 1 - flicker, flicker, 0]
    sensor = np.where(at_doors, np.eye(cues + 3)[-1], hall)
    sensor[cell == 0] = np.pad(noisy(np.arange(cues), cues, right), ((0, 0), (0, 3)))
    reward = np.zeros((1 + cues, cues * cells, cues * cells))
    for opened in range(cues):
        reward[1 + opened] = at_doors * np.where(cue == opened, 3, -2)[:, None]
    forward = (1 - slip) * ahead + slip * np.eye(cues * cells)
    return [forward, *[door] * cues], [sensor] * (1 + cues), reward


WORLDS = {
    "chosen-on/repair-3": repair(3, 0.05, 0.9, 2),
    "chosen-on/place-8": find_place([0, 1, 0, 0, 1, 1, 0, 2], 0.85, 0.1),
    "chosen-on/cue-3x4": carry_cue(3, 4, 0.9, 0.1, 0),
    "held-out/repair-4": repair(4, 0.08, 0.85, 3),
    "held-out/repair-6": repair(6, 0.1, 0.95, 1.5),
    "held-out/place-10": find_place([0, 0, 1, 0, 1, 1, 1, 0, 0, 1], 0.9, 0.05),
    "held-out/place-14": find_place([0, 1, 2, 0, 0, 1, 1, 2, 2, 0, 2, 1, 0, 1], 0.8, 0.1),
    "held-out/cue-2x7": carry_cue(2, 7, 0.85, 0.2, 0),
    "held-out/cue-2x4-flicker": carry_cue(2, 4, 0.9, 0.1, 0.3),
}


def as_pomdp(transition, observation, reward):
    actions, states, symbols = np.shape(observation)
    lines = [f"states: {states}", f"actions: {actions}", f"observations: {symbols}"]
    for name, tables in ("T", transition), ("O", observation):
        for action, table in enumerate(tables):
            lines += [f"{name}: {action}", *(" ".join(f"{p:.9f}" for p in row) for row in table)]
    for a, s, t in np.argwhere(reward * np.array(transition)):
        lines.append(f"R: {a} : {s} : {t} : * {reward[a, s, t]:g}")
    return "\n".join(["discount: 0.95", "values: reward", *lines, ""])


if __name__ == "__main__":
    for name, tables in WORLDS.items():
        (path := Path(sys.argv[1], f"{name}.pomdp")).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(as_pomdp(*tables))
