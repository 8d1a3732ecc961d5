"""The parts of the years, in steps that the tolerance and the model's fastest rate set.

A member takes explicit steps, as long as its tolerance allows and no longer than its fastest rate
does. The last step of a part is whatever is left, so a further step begins with a length of 0 and
no result jumps as a parameter moves. A member that would need many steps is stiff, and takes
implicit ones in that part. Between the two lies a band in which it takes a weighted mean of both.
No member's result depends on another's.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from hpvjax.model.dynamics import Model, State, Statuses
from hpvjax.model.measures import Reading, carrying_in
from hpvjax.model.vaccination import Timeline
from hpvjax.solvers.batching import (
    computed_once,
    differentiable_batch_last,
    for_one_member,
    in_blocks,
    repeat_while,
    where_needed,
)
from hpvjax.solvers.explicit_steps import ByMember, ExplicitStepper, Shares, Span
from hpvjax.solvers.implicit_steps import implicit_span

_USUAL_RTOL = 1e-4
# At that tolerance, in years.
_EXPLICIT_STEP = 0.5
_IMPLICIT_STEP = 0.25
# A faster rate a year shortens the explicit steps in proportion. So at the usual tolerance a step
# times the rate is at most 2.25. They are stable up to 3.5, but beyond 2.5 less accurate than the
# implicit ones.
_USUAL_RATE = 4.5
# Once the quick changes have faded, a step may be twice as long, up to this rate.
_CALM_RATE = 2.6
# The band, as the factor by which the fastest rate shortens the explicit steps.
_ALL_EXPLICIT = 3
_ALL_IMPLICIT = 4


class Part(NamedTuple):
    """One part of a year."""

    length: Array
    period: Array
    is_calm: Array
    statuses: Statuses
    # What each status gains in the round at its start, for each unvaccinated person.
    gains: Float[Array, "status sex age"]


class Followed(NamedTuple):
    """What happened in one part of a year."""

    mean: Reading
    at_end: Reading
    state: State  # at the end
    carrying: Float[Array, "sex activity age"]  # likewise, the share who carry the infection


class _Plan(NamedTuple):
    """What is known of the steps while tracing."""

    longest_step: float  # of the explicit ones
    most_steps: int  # of those, in one part
    implicit_steps: int
    has_changes: bool


class _Progress(NamedTuple):
    """How far the explicit steps have come in a part."""

    span: Span  # whose means are those of the whole part, so far as it has gone
    years_left: ByMember
    shortening: ByMember  # the greatest factor by which a step had to be shorter than the longest


def not_negative(x: Array) -> Array:
    """Near elimination, an error within the tolerance could leave a share below 0.

    Unlike `maximum`, this keeps the whole gradient of a share that is exactly 0.
    """
    return jnp.where(x < 0, 0, x)


def follow_in_steps(
    periods: Model,
    start: State,
    parts: Part,
    timeline: Timeline,
    rtol: float,
    any_order: bool = False,
) -> Followed:
    """Return what happens in each of the parts.

    If the timeline has changes, the arrays of `periods` have a first axis over its periods.
    """
    longest_part = max(timeline.part_lengths)
    # An error falls with the step to the power of the scheme's order. Longer explicit steps
    # than the usual ones would not be stable.
    explicit = _EXPLICIT_STEP * min(1, rtol / _USUAL_RTOL) ** (1 / 4)
    implicit = _IMPLICIT_STEP * (rtol / _USUAL_RTOL) ** (1 / 3)
    plan = _Plan(
        longest_step=explicit,
        most_steps=math.ceil(_ALL_IMPLICIT * longest_part / explicit),
        implicit_steps=math.ceil(longest_part / implicit - 1e-9),
        has_changes=bool(timeline.changes),
    )
    with_any_steps = partial(_follow_members, plan, repeat_while)
    with_bound = partial(_follow_members, plan, partial(repeat_while, at_most=plan.most_steps))
    size = start[0].size * start.dtype.itemsize
    follow = differentiable_batch_last(in_blocks(with_any_steps, size), in_blocks(with_bound, size))
    if any_order:
        follow = for_one_member(with_bound)
    return follow(*jax.tree.map(jnp.asarray, (periods, start, parts)))


def _follow_members(
    plan: _Plan, repeat: Callable, periods: Model, start: Array, parts: Part
) -> Followed:
    """The same for many members, which are the last axis of every array."""
    # JAX traces a derivative later, when the caller's precision may no longer hold.
    with jax.enable_x64(start.dtype == jnp.float64):
        return _follow_parts(plan, repeat, periods, start, parts)


def _follow_parts(
    plan: _Plan, repeat: Callable, periods: Model, start: Array, parts: Part
) -> Followed:
    once = partial(computed_once, start.ravel()[0] != -1)  # no share is -1

    def stepper_in(period: Array | int) -> ExplicitStepper:
        model = jax.tree.map(lambda x: x[period], periods) if plan.has_changes else periods
        return ExplicitStepper(model, once)

    first_stepper = stepper_in(0)

    def one_part(shares: Shares, part: Part) -> tuple[Shares, Followed]:
        # The members share their timeline.
        stepper = stepper_in(part.period[0]) if plan.has_changes else first_stepper
        statuses, gains = stepper.for_each_activity((part.statuses, part.gains))
        shares = stepper.after_round(jax.tree.map(not_negative, shares), gains)
        explicit = _explicit_span(plan, repeat, stepper, shares, statuses, part)
        span = _with_stiff_members(plan, stepper, shares, part, explicit)
        mean = jax.tree.map(not_negative, stepper.read(span.mean, span.exposed))
        end = jax.tree.map(not_negative, span.end)
        at_end = stepper.read(end, stepper.exposure(end, stepper.force(end), statuses))
        state = stepper.stacked(end)
        return span.end, Followed(mean, at_end, state, carrying_in(stepper.model, state))

    _, followed = lax.scan(one_part, first_stepper.shares_of(start), parts)
    return first_stepper.in_usual_layout(followed)


def _explicit_span(
    plan: _Plan,
    repeat: Callable,
    stepper: ExplicitStepper,
    start: Shares,
    statuses: Statuses,
    part: Part,
) -> _Progress:
    """Return the part in explicit steps. Members that turn out to be stiff stop on the way."""
    years = part.length

    def step(progress: _Progress) -> _Progress:
        so_far = progress.span
        force = stepper.force(so_far.end)
        fastest = stepper.fastest_rate(force, statuses)
        shortening = jnp.maximum(1, fastest / _USUAL_RATE)
        longest = plan.longest_step / shortening
        when_calm = 2 * plan.longest_step / jnp.maximum(1, fastest / _CALM_RATE)
        longest = jnp.where(part.is_calm, when_calm, longest)
        # Those that have finished wait, in steps of no length. So do those whose solve has failed.
        is_moving = (progress.years_left > 0) & (shortening < _ALL_IMPLICIT)
        is_last = progress.years_left <= longest
        length = jnp.where(is_moving, jnp.where(is_last, progress.years_left, longest), 0)
        own_length, share_of_part = stepper.for_each_activity((length, length / years))
        own = stepper.step(so_far.end, force, statuses, own_length)
        mean, exposed = jax.tree.map(
            lambda before, x: before + share_of_part * x,
            (so_far.mean, so_far.exposed),
            (own.mean, own.exposed),
        )
        greatest = jnp.maximum(progress.shortening, shortening)
        return _Progress(
            Span(own.end, mean, exposed),
            years_left=jnp.where(is_moving, progress.years_left - length, 0),
            shortening=jnp.where(progress.years_left > 0, greatest, progress.shortening),
        )

    nobody = jax.tree.map(jnp.zeros_like, start)
    no_exposure = stepper.exposure(nobody, nobody[0][0], statuses)
    progress = _Progress(Span(start, nobody, no_exposure), years, jnp.ones_like(years))
    return repeat(lambda x: (x.years_left > 0).any(), step, progress)


def _with_stiff_members(
    plan: _Plan, stepper: ExplicitStepper, start: Shares, part: Part, explicit: _Progress
) -> Span:
    """Return the explicit span, with the implicit one in its place for members that are stiff."""
    across = jnp.clip((explicit.shortening - _ALL_EXPLICIT) / (_ALL_IMPLICIT - _ALL_EXPLICIT), 0, 1)
    weight = across**2 * (3 - 2 * across)  # of the implicit span, with no kink at 0 or 1
    is_stiff = weight > 0

    @partial(jax.checkpoint, prevent_cse=False)  # or gradients keep room for it in every part
    def blended() -> Span:
        end, mean, exposed = where_needed(
            is_stiff,
            partial(implicit_span, steps=plan.implicit_steps),
            replace(stepper.model, statuses=part.statuses),
            stepper.in_usual_layout(stepper.stacked(start)),
            part.length,
        )
        implicit = stepper.span_of(end, mean, exposed)
        own_weight = stepper.for_each_activity(weight)
        return jax.tree.map(lambda x, y: x + own_weight * (y - x), explicit.span, implicit)

    return lax.cond(is_stiff.any(), blended, lambda: explicit.span)
