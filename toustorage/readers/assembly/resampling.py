"""Averaging samples that were taken at uneven times over even steps.

A data logger's samples of power drift, so that they fit no fixed interval. Each sample is taken to
hold until the next one, and each step gets the mean. `preparation` does this for a channel, and the
reader of Home Assistant's history does it for each sensor.
"""

from dataclasses import replace

import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.readers.readings import Channel

# Samples that are further apart than this are not taken for a logger's.
_LONGEST_STEP_MINUTES = 15
# A sample holds for at most this many steps. A longer silence is a gap.
_LONGEST_HOLD_STEPS = 3
# A step has a mean only if the samples cover more than this share of it.
_LEAST_COVERAGE = 0.75


def has_drifting_samples(channel: Channel, step_minutes: int) -> bool:
    """Whether the channel is one customer's power, with some samples a minute early or late."""
    is_one_customer = channel.values.shape[1] == 1 == len(channel.customers or ())
    is_sampled_power = channel.is_power and channel.minutes is None
    is_loggers_step = 1 < step_minutes <= _LONGEST_STEP_MINUTES and 60 % step_minutes == 0
    if not (is_one_customer and is_sampled_power and is_loggers_step):
        return False
    return bool((np.abs(np.diff(channel.time) - step_minutes) == 1).any())


def on_even_steps(channel: Channel, step_minutes: int) -> Channel:
    """One customer's sorted samples of power, as means over steps that are stamped at the start."""
    sample_edges = np.append(channel.time, channel.time[-1] + step_minutes)
    if channel.ends:
        sample_edges = sample_edges - step_minutes
    first_start = sample_edges[0] // step_minutes * step_minutes
    step_edges = np.arange(first_start, sample_edges[-1] + step_minutes, step_minutes)
    starts = step_edges[:-1]

    is_gap = np.diff(sample_edges) > _LONGEST_HOLD_STEPS * step_minutes
    sample_kw = np.where(is_gap, np.nan, channel.values[:, 0])
    mean_kw = step_means(step_edges, sample_edges, sample_kw).astype(float)

    # Each step takes its other fields, such as the mark of an estimate, from the next sample.
    next_sample = np.minimum(np.searchsorted(channel.time, starts), len(sample_kw) - 1)
    return replace(channel.take(next_sample), time=starts, values=mean_kw[:, None], ends=False)


def step_means(step_edges: Floats | Ints, sample_edges: Floats | Ints, samples: Floats) -> Floats:
    """The mean of the samples in each step, or NaN where they cover too little of the step.

    `samples[i]` holds from `sample_edges[i]` to `sample_edges[i + 1]`, and is NaN where unknown.
    """

    def sum_by_step(by_sample: Floats | Ints) -> Floats:
        running_total = np.append(0, np.cumsum(by_sample))
        return np.asarray(np.diff(np.interp(step_edges, sample_edges, running_total)))

    known_duration = np.diff(sample_edges) * ~np.isnan(samples)
    integral = sum_by_step(np.nan_to_num(samples) * known_duration)
    covered = sum_by_step(known_duration)
    is_covered = covered > _LEAST_COVERAGE * np.diff(step_edges)
    return np.asarray(integral / np.where(is_covered, covered, np.nan))
