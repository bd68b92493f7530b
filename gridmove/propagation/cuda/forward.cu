// The forward pass. Densities are rescaled to sum to 1 after each leg, and carry a bound on the
// share that cutting the series has lost, as in cpu/forward.py.

// Turn the logs of each window's rows, and of its columns, into factors.
KERNEL fill_windows(whole threads, Plan plan, Rates rates) {
    THREAD(id);
    double* own = rates.factors + id / 2 * (plan.n_rows + plan.block) + id % 2 * plan.n_rows;
    const whole count = id % 2 ? plan.block : plan.n_rows;
    double peak = own[0];
    for (whole j = 1; j < count; ++j) peak = fmax(peak, own[j]);
    for (whole j = 0; j < count; ++j) own[j] = exp(own[j] - peak);
    rates.log_peaks[id] = peak;
}

// Find a leg's end before its window, and its probes: of one state in `found`, else in `totals`.
ROUTINE void sum_series(
    const Plan& plan, const Rates& rates, const Found& found, const Work& work, const Leg& leg,
    double* totals) {
    double* coefficients = leg.vectors;
    double *x = coefficients + (plan.sides + 1) * plan.states, *next = x + plan.states;
    fill_weights(plan, work, leg);
    fill_coefficients(plan, rates, leg, leg.backward, coefficients);
    start_series(plan, rates, found, work, leg, x);
    for (whole k = 0; k <= leg.n; ++k) {
        __syncthreads();
        EACH(i, plan.states) {
            leg.end[i] = (k ? leg.end[i] : 0.0) + weights_of(work, leg, leg.probes)[k] * x[i];
            for (whole p = 0; p < leg.dense_probes; ++p) {
                double* total = totals + p * plan.states + i;
                *total = (k ? *total : 0.0) + weights_of(work, leg, p)[k] * x[i];
            }
            if (k < leg.n) next[i] = next_term(plan, leg, coefficients, x, i);
        }
        EACH(p, leg.probes) {
            const whole probe = leg.first_probe + p, i = plan.reader_state[plan.probe_reader[probe]];
            if (i == NONE) continue;
            found.values[probe] = (k ? found.values[probe] : 0.0) + weights_of(work, leg, p)[k] * x[i];
        }
        double* old = x;
        x = next, next = old;
    }
}

// Run a leg and read its probes. Return its error if it ends in a window, else 0.
ROUTINE double run_leg(
    const Plan& plan, const Rates& rates, const Found& found, const Work& work, Leg leg,
    double tolerance, double allowed) {
    double missed;
    leg.n = count_terms(leg.rate * leg.time, tolerance, &missed);
    double* totals = leg.vectors + (plan.sides + 3) * plan.states;
    sum_series(plan, rates, found, work, leg, totals);

    const double level = leg.parent == NONE ? 0.0 : found.level[leg.parent];
    const double lost = (leg.parent == NONE ? 0.0 : found.error[leg.parent]) + missed;
    const double least_loss = rates.least_loss[leg.op];
    EACH(p, leg.probes) {
        const whole probe = leg.first_probe + p, window = plan.reader_window[plan.probe_reader[probe]];
        const double start = plan.probe_start[probe], span = plan.probe_end[probe] - start;
        found.log_units[probe] = level + log_peak(rates, window) + rates.log_scales[plan.probe_scale[probe]];
        // A backward tree's values are chances, for which the first tolerance suffices.
        const double bound = leg.backward ? 0.0 : exp(-least_loss * start) * lost + SMALLEST;
        found.bounds[probe] = span > 0.0 ? bound * span : bound;
    }
    for (whole p = 0; p < leg.dense_probes; ++p) {
        const whole probe = leg.first_probe + p;
        double value = 0.0, peak = 0.0;
        EACH(i, plan.states) {
            const double weight = reader_weight(plan, rates, plan.probe_reader[probe], i);
            value += weight * totals[p * plan.states + i];
            peak = fmax(peak, weight);
        }
        value = reduce(value), peak = reduce(peak, true);
        if (threadIdx.x == 0) found.values[probe] = value, found.bounds[probe] *= peak;
    }

    double mass = 0.0;
    EACH(i, plan.states) mass += leg.end[i] *= window_at(plan, rates, leg.window, i);
    mass = leg.backward ? 1.0 : fmax(reduce(mass), SMALLEST);
    const double error = fmin((exp(-least_loss * leg.time) * lost + SMALLEST) / mass, 1e100);
    if (threadIdx.x == 0) {
        found.steps[leg.number] = leg.n, found.mass[leg.number] = mass;
        found.level[leg.number] = level + log_peak(rates, leg.window) + log(mass);
        // Each window is judged alone. Carried through hundreds, the bound would have no meaning.
        found.error[leg.number] = leg.window != NONE && error <= allowed ? 0.0 : error;
    }
    __syncthreads();
    return leg.window == NONE ? 0.0 : error;
}

// Run the strands from `first` to `stop`. A window may have an error of `allowed`.
KERNEL run_forward(
    whole first, whole stop, double allowed, Plan plan, Rates rates, Found found, Work work) {
    for (whole strand = first + blockIdx.x; strand < stop; strand += gridDim.x) {
        const whole tree = plan.strand_tree[strand];
        if (work.tolerance[tree] == 0.0) continue;
        double worst = 0.0;
        for (whole j = plan.strand_legs[strand]; j < plan.strand_legs[strand + 1]; ++j) {
            const Leg leg = open_leg(plan, rates, work, tree, plan.path[j]);
            worst = fmax(worst, run_leg(plan, rates, found, work, leg, work.tolerance[tree], allowed));
        }
        if (threadIdx.x == 0) found.window_errors[strand] = worst;
    }
}

// The log of the sum of a term's `values`, each in its probe's unit.
ROUTINE double log_total(const Plan& plan, const Found& found, const double* values, whole term) {
    double peak = log(0.0), total = 0.0;
    for (whole j = plan.term_probes[term]; j < plan.term_probes[term + 1]; ++j) {
        const double part = found.log_units[plan.probes[j]] + log(values[plan.probes[j]]);
        if (part > peak) {
            total = total * exp(peak - part) + 1.0, peak = part;
        } else if (!(part == log(0.0))) {
            total += exp(part - peak);
        }
    }
    return peak + log(total);
}

KERNEL add_up_terms(whole threads, whole first, Plan plan, Found found) {
    THREAD(id);
    found.log_sums[first + id] = log_total(plan, found, found.values, first + id);
    found.log_errors[first + id] = log_total(plan, found, found.bounds, first + id);
}
