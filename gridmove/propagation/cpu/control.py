"""The forward pass over one convoy, with the legs of a doubtful term repeated until it is accurate.

A leg first tries the Chebyshev series. It falls back on uniformization if drift makes the terms
grow, or if a probability that depends on it is too small for an absolute error.
"""

import math

from gridmove.propagation.compiled import inline, least, most, routine
from gridmove.propagation.cpu.forward import (
    BACKWARD_ERROR,
    EXCESS,
    FORWARD_ERROR,
    GROWTH,
    ROUNDING,
    SLACK,
    SURVIVAL,
    TOLERANCE,
    Operators,
    Readings,
    Work,
    run_leg,
    safe_log,
)
from gridmove.propagation.cpu.tasks import Tasks
from gridmove.propagation.lattice import Lattice
from gridmove.propagation.poisson import SMALLEST
from gridmove.propagation.schedule import NONE, Rates, Schedule

# The gradient's bound on the cut series may be this many times the value's.
_FORWARD_SLACK = 10.0
_BACKWARD_SLACK = 30.0


@inline
def _log_add(a: float, b: float) -> float:
    high, low = most(a, b), least(a, b)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))


@routine
def _first_tolerances(
    lattice: Lattice, plan: Schedule, ops: Operators, work: Work, tree: int
) -> None:
    """Guess how accurate each leg must be. A guess that proves too loose costs a second run."""
    base, legs, backward = work.base[0], work.legs, plan.tree_origin[tree] == NONE
    first, stop = plan.tree_legs[tree] - base, plan.tree_legs[tree + 1] - base
    # A window may pick out the far tail, and its error is not carried to the next.
    chebyshev = work.chebyshev
    for j in range(first, stop):
        chebyshev &= plan.leg_window[base + j] == NONE
        legs[j, SURVIVAL] = plan.leg_readers[base + j + 1] > plan.leg_readers[base + j]
    # Legs of a long tree are mostly short, and their last term takes them well within their share.
    share = work.slack / least(stop - first, 200 if backward else 15)
    for j in range(stop - 1, first - 1, -1):
        leg, reaching = base + j, most(legs[j, SURVIVAL], SMALLEST)
        tolerance = FORWARD_ERROR * 0.02 * share / len(lattice.slots)
        if backward:  # an error in a value fades, on its way to a probe, as fast as the mass does
            tolerance = least(BACKWARD_ERROR * 100.0 * share / reaching, 0.01)
        legs[j, TOLERANCE], legs[j, GROWTH], legs[j, EXCESS] = tolerance, chebyshev, 1.0
        above = plan.leg_parent[leg] - base
        if backward and above >= 0:
            fading = math.exp(-ops.least_loss[plan.leg_op[leg]] * plan.leg_time[leg])
            legs[above, SURVIVAL] = most(legs[above, SURVIVAL], reaching * fading)


@routine
def _add_up_terms(plan: Schedule, work: Work, found: Readings, tree: int) -> None:
    """Sum a tree's terms, and give each leg the excess of the worst that it bears on."""
    first, stop = plan.tree_legs[tree], plan.tree_legs[tree + 1]
    base, legs = work.base[0], work.legs
    sums, errors, limits = found.log_sums, found.log_errors, plan.reader_probes
    for j in range(plan.tree_terms[tree], plan.tree_terms[tree + 1]):
        sums[plan.terms[j]] = errors[plan.terms[j]] = -math.inf
    for probe in range(limits[plan.leg_readers[first]], limits[plan.leg_readers[stop]]):
        term = plan.probe_term[probe]
        sums[term] = _log_add(sums[term], found.log_probes[probe])
        errors[term] = _log_add(errors[term], found.log_probe_errors[probe])
    worst, backward = 0.0, plan.tree_origin[tree] == NONE
    for leg in range(stop - 1, first - 1, -1):
        own = legs[leg - base, EXCESS]
        if plan.leg_window[leg] != NONE:  # its error is not among the terms'
            worst = most(worst, 1.0)
        for probe in range(limits[plan.leg_readers[leg]], limits[plan.leg_readers[leg + 1]]):
            term, excess = plan.probe_term[probe], 0.0
            log_size, error, complement = sums[term], errors[term], plan.term_complement[term]
            allowed = work.slack * (BACKWARD_ERROR if complement or backward else FORWARD_ERROR)
            if complement:
                # Uniformization gives a small S itself accurately too, which schooling needs.
                if legs[leg - base, GROWTH] and error > -math.inf:
                    over = math.exp(least(error - log_size, 650.0)) / (work.slack * FORWARD_ERROR)
                    own = most(own, over if over > 1.0 else 0.0)
                log_size = safe_log(most(-math.expm1(log_size), 1e-6))  # below, rounding rules
            if error > -math.inf:
                excess = math.exp(least(error - log_size, 650.0)) / allowed
            found.unresolved[term] = excess > 1.0
            own, worst = most(own, excess if excess > 1.0 else 0.0), most(worst, excess)
        legs[leg - base, EXCESS], above = own, plan.leg_parent[leg] - base
        if above >= 0:
            legs[above, EXCESS] = most(legs[above, EXCESS], own)
    slack = _BACKWARD_SLACK if backward else _FORWARD_SLACK / least(most(worst, 1e-1), 1.0)
    for leg in range(first, stop):
        legs[leg - base, SLACK] = slack


@routine
def _tighten(work: Work, first: int, stop: int) -> bool:
    """Ask more of the legs with an excess. Return False if they give all that a double can."""
    changed, legs = False, work.legs
    for j in range(first, stop):
        if legs[j, EXCESS]:
            old = legs[j, TOLERANCE]
            # A probe that the series has not reached yet says nothing of how far there is to go.
            new = most(old * most(0.2 / legs[j, EXCESS], least(old, 1e-10)), SMALLEST)
            legs[j, TOLERANCE] = new
            changed |= new < old
            if 2.0 * new < legs[j, ROUNDING]:
                legs[j, GROWTH] = 0.0
    return changed


@routine
def run_forward(
    lattice: Lattice,
    plan: Schedule,
    rates: Rates,
    ops: Operators,
    work: Work,
    found: Readings,
    tasks: Tasks,
    lead: int,
    keep: bool,
) -> None:
    """Find the terms of the convoy that this tree leads."""
    base, legs, trees = work.base[0], work.legs, range(lead, tasks.convoy_end[lead])
    stop = plan.tree_legs[tasks.convoy_end[lead]]
    for tree in trees:
        _first_tolerances(lattice, plan, ops, work, tree)
    # A convoy's series would leave the cache before its adjoint came back to them.
    keep &= tasks.convoy_end[lead] == lead + 1
    work.free[0] = 2 * work.longest if keep else len(work.series)
    turn = settled = base  # legs before `settled` end in a window that has passed its check
    while True:
        if turn == stop:
            for tree in trees:
                _add_up_terms(plan, work, found, tree)
            if not _tighten(work, settled - base, stop - base):
                return
            turn = settled
        leg, turn = tasks.order[turn], turn + 1
        if not legs[leg - base, EXCESS]:
            continue
        excess = run_leg(lattice, plan, rates, ops, work, found, tasks.leg_tree[leg], leg)
        # Only a window has an excess, and the legs of its tree take their turns in order.
        for j in range(settled if excess > 1.0 else leg, leg + 1):
            legs[j - base, EXCESS] = excess if excess > 1.0 else 0.0
        if excess > 1.0 and _tighten(work, settled - base, turn - base):
            turn = settled
        elif plan.leg_window[leg] != NONE:
            settled = turn
