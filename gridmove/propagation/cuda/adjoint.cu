// The adjoint of the forward pass. A strand adds its share of the gradient to vectors of its own,
// its *parts*, which `gather` then adds up in a fixed order.

// Set `out` to the sums of a * b along each lattice row, and then along each column.
ROUTINE void margins(const Plan& plan, const double* a, const double* b, double* out) {
    EACH(line, plan.n_rows + plan.block) {
        const bool along = line < plan.n_rows;
        double total = 0.0;
        for (whole j = 0; j < (along ? plan.pitch : plan.n_rows * (plan.pitch / plan.block)); ++j) {
            const whole past = along ? line * plan.pitch + j : j * plan.block + line - plan.n_rows;
            const whole i = plan.state_at[plan.pitch + past];
            if (i != NONE) total += a[i] * b[i];
        }
        out[line] = total;
    }
}

// A leg's series. Terms at multiples of the stride are kept, and the others a stretch at a time.
struct Series {
    double *coefficients, *terms;
    whole stride, states;

    ROUTINE double* term(whole k) const {
        return terms + (k % stride ? k % stride - 1 : stride - 1 + k / stride) * states;
    }

    // Find the terms after `from`, up to `to`.
    ROUTINE void extend(const Plan& plan, const Leg& leg, whole from, whole to) const {
        for (whole k = from; k < to; ++k) {
            const double* x = term(k);
            double* next = term(k + 1);
            EACH(i, states) next[i] = next_term(plan, leg, coefficients, x, i);
            __syncthreads();
        }
    }
};

// A reader's seed for each term takes the place of its first probe's weights.
ROUTINE double* seeds_of(const Plan& plan, const Work& work, const Leg& leg, whole r) {
    return weights_of(work, leg, plan.reader_probes[leg.first_reader + r] - leg.first_probe);
}

// Multiply each probe's weights by the score's slope by that probe.
ROUTINE void seed_probes(const Plan& plan, const Found& found, const Work& work, const Leg& leg) {
    EACH(p, leg.probes) {
        const whole probe = leg.first_probe + p, term = plan.probe_term[probe];
        double seed = work.slopes[term];
        if (seed != 0.0) seed *= exp(found.log_units[probe] - found.log_sums[term]);
        found.d_scales[probe] = seed * found.values[probe];
        for (whole k = 0; k <= leg.n; ++k) weights_of(work, leg, p)[k] *= seed;
    }
}

// Add up the probes of each reader, and mark the states that readers read.
ROUTINE void seed_readers(const Plan& plan, const Work& work, const Leg& leg, whole* reader_at) {
    EACH(j, leg.readers * (leg.n + 1)) {
        const whole r = j / (leg.n + 1), k = j % (leg.n + 1), reader = leg.first_reader + r;
        double* seeds = seeds_of(plan, work, leg, r);
        for (whole p = plan.reader_probes[reader] + 1; p < plan.reader_probes[reader + 1]; ++p) {
            seeds[k] += weights_of(work, leg, p - leg.first_probe)[k];
        }
        // No two readers of one leg have the same state.
        if (k == 0 && r >= leg.dense_readers) reader_at[plan.reader_state[reader]] = r;
    }
}

// Take a strand's adjoint from the end of a leg to the end of its parent.
ROUTINE void reverse_leg(
    const Plan& plan, const Rates& rates, const Found& found, const Work& work, const Leg& leg,
    whole strand, whole first_part, double* parts) {
    const whole states = plan.states, lines = plan.n_rows + plan.block;
    double* transposed = leg.vectors + (plan.sides + 1) * states;
    double* ending = transposed + (plan.sides + 1) * states;
    double *later = ending + states, *now = later + states;
    double *dense = now + states, *d_dense = dense + work.most_dense * states;
    const Series series = {leg.vectors, d_dense + work.most_dense * states, work.stride, states};
    double* after = work.afters + (strand - work.first_strand) * states;
    whole* reader_at = work.reader_at + blockIdx.x * states;

    fill_weights(plan, work, leg);
    seed_probes(plan, found, work, leg);
    fill_coefficients(plan, rates, leg, leg.backward, series.coefficients);
    fill_coefficients(plan, rates, leg, !leg.backward, transposed);
    start_series(plan, rates, found, work, leg, series.term(0));
    EACH(i, states) {
        for (whole j = plan.leg_branches[leg.number]; j < plan.leg_branches[leg.number + 1]; ++j) {
            after[i] += work.afters[(plan.branches[j] - work.first_strand) * states + i];
        }
        ending[i] = after[i] * window_at(plan, rates, leg.window, i);
        reader_at[i] = NONE;
        for (whole r = 0; r < leg.dense_readers; ++r) {
            dense[r * states + i] = reader_weight(plan, rates, leg.first_reader + r, i);
            d_dense[r * states + i] = 0.0;
        }
    }
    __syncthreads();
    seed_readers(plan, work, leg, reader_at);
    if (leg.window != NONE) {
        margins(plan, after, leg.end, found.d_margins + plan.leg_margins[leg.number] * lines);
    }
    series.extend(plan, leg, 0, leg.n);  // n is at least 1, so this holds a barrier

    const whole move_part = plan.move_part[leg.number] - first_part;
    const whole turn_part = plan.turn_part[strand] - first_part;
    double* d_loss = parts + (plan.loss_part[leg.number] - first_part) * states;
    double* d_source = leg.source ? parts + (plan.source_part[leg.number] - first_part) * states : nullptr;
    double d_death = 0.0;
    for (whole k = leg.n; k >= 0; --k) {
        if (k < leg.n && (k + 1) % work.stride == 0) series.extend(plan, leg, k + 1 - work.stride, k);
        const double* x = series.term(k);
        const double *values = leg.backward ? x : later, *densities = leg.backward ? later : x;
        EACH(i, states) {
            double value = weights_of(work, leg, leg.probes)[k] * ending[i];
            if (reader_at[i] != NONE) value += seeds_of(plan, work, leg, reader_at[i])[k];
            for (whole r = 0; r < leg.dense_readers; ++r) {
                const double seed = seeds_of(plan, work, leg, r)[k];
                value += seed * dense[r * states + i];
                d_dense[r * states + i] += seed * x[i];
            }
            if (k < leg.n) {
                value += apply(plan, transposed, later, i);
                const double density = densities[i] / leg.rate, own = values[i];
                for (whole side = 0; side < plan.sides; ++side) {
                    const int j = plan.neighbour[side * states + i];
                    const whole part = side < 4 ? move_part + side : turn_part + side - 4;
                    parts[part * states + i] += density * ((j == NONE ? 0.0 : values[j]) - own);
                }
                d_loss[i] -= density * own;
                d_death -= density * own;
                if (d_source) d_source[i] += density;
            }
            now[i] = value;
        }
        double* old = later;
        later = now, now = old;
        __syncthreads();
    }

    EACH(i, states) {
        if (leg.parent != NONE) {
            after[i] = later[i] / found.mass[leg.parent];
        } else if (i % plan.cells == leg.origin) {
            const whole k = i / plan.cells;  // by strand, since a tree can have several first legs
            found.d_shares[strand * (states / plan.cells) + k] = rates.shares[k] * later[i];
        }
    }
    for (whole r = 0; r < leg.dense_readers; ++r) {
        const whole reader = leg.first_reader + r, window = plan.reader_window[reader];
        if (plan.reader_row[reader] != NONE) {
            double* d_row = parts + (plan.reader_part[reader] - first_part) * states;
            EACH(i, states) d_row[i] += d_dense[r * states + i] * window_at(plan, rates, window, i);
        }
        if (window != NONE) {
            double* out = found.d_margins + plan.reader_margins[reader] * lines;
            margins(plan, d_dense + r * states, dense + r * states, out);
        }
    }
    d_death = reduce(d_death);  // its barriers also keep the next leg off the scratch
    if (threadIdx.x == 0) found.d_deaths[leg.number] = d_death;
}

// Run the strands from `first` to `stop` back. `parts` holds theirs, from `first_part` on.
KERNEL run_adjoint(
    whole first, whole stop, whole first_part, double* parts, Plan plan, Rates rates, Found found,
    Work work) {
    for (whole strand = first + blockIdx.x; strand < stop; strand += gridDim.x) {
        for (whole j = plan.strand_legs[strand + 1] - 1; j >= plan.strand_legs[strand]; --j) {
            Leg leg = open_leg(plan, rates, work, plan.strand_tree[strand], plan.path[j]);
            leg.n = found.steps[leg.number];
            reverse_leg(plan, rates, found, work, leg, strand, first_part, parts);
        }
    }
}

// Add the parts of one launch to their targets, from `first` on, among the gradient's vectors.
KERNEL gather(
    whole threads, whole first, whole first_part, const double* parts, Plan plan, Found found) {
    THREAD(id);
    const whole target = first + id / plan.states, i = id % plan.states;
    double total = 0.0;
    for (whole j = plan.target_parts[target]; j < plan.target_parts[target + 1]; ++j) {
        total += parts[(plan.parts[j] - first_part) * plan.states + i];
    }
    found.d_vectors[plan.target[target] * plan.size + plan.slot[i]] += total;
}
