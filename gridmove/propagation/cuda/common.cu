// What the kernels share. See schedule.py for legs and probes, and strands.py for strands.
//
// A block of threads takes a strand through all its legs and terms. Under EACH, an index always
// falls to the same thread, so a barrier is needed only before reading another thread's element.
// Blocks of one launch share nothing that they write, and no sum is atomic, so results do not
// depend on the order of the threads.

typedef long long whole;

#define NONE (-1)
#define SMALLEST 1e-300
#define MOST_THREADS 512
#define LANES 16

#define KERNEL extern "C" __global__ void __launch_bounds__(MOST_THREADS)
#define ROUTINE __device__ __forceinline__
#define EACH(i, count) for (whole i = threadIdx.x; i < (count); i += blockDim.x)
#define THREAD(id)                                                 \
    const whole id = (whole)blockIdx.x * blockDim.x + threadIdx.x; \
    if (id >= threads) return

// device.py reads these four structs, to fill them by name. Every field takes 8 bytes.

// The lattice and the schedule, which stay on the device. Vectors here have one element for each
// state, and only the rates and their gradient are laid out in the lattice's slots.
struct Plan {
    whole states, cells, size, pitch, block, n_rows;
    whole sides;  // four neighbouring cells, then the same cell after each turn (see lattice.py)
    const int *neighbour;
    const whole *slot, *state_at, *row_place, *column_place;
    const whole *op_move, *op_loss, *tree_cell;
    const whole *strand_legs, *path, *strand_tree, *turn_part;
    const whole *leg_parent, *leg_op, *leg_source, *leg_window, *leg_margins;
    const whole *leg_branches, *branches, *move_part, *loss_part, *source_part;
    const whole *leg_readers, *leg_dense;  // dense readers come first, and this is their number
    const whole *reader_state, *reader_row, *reader_window, *reader_margins, *reader_part;
    const whole *reader_probes, *probe_reader, *probe_scale, *probe_term;
    const whole *term_probes, *probes;
    const double *leg_time, *probe_start, *probe_end;
    const whole *target_parts, *parts, *target;
};

// One evaluation's rates. A window's factors peak at 1, with their scale in `log_peaks`.
struct Rates {
    const double *moves, *rows, *turns, *deaths, *log_scales, *shares, *rate, *least_loss;
    double *factors, *log_peaks;
};

// What an evaluation finds, with the gradient in the last line.
struct Found {
    whole *steps;
    double *mass, *level, *error;  // of each leg's state: its sum, its log scale, its lost share
    double *values, *log_units, *bounds;  // of each probe
    double *log_sums, *log_errors, *window_errors;
    double *d_vectors, *d_deaths, *d_scales, *d_margins, *d_shares;
};

// The memory of one pass over a batch.
struct Work {
    whole first_leg, first_strand;
    whole width;  // room for the weights of the longest series
    whole stride;  // terms from one checkpoint of a series to the next
    whole most_probes, most_dense, room;
    const double *tolerance, *slopes;  // for each tree, with 0 to leave it out; for each term
    double *ends;  // the state at the end of each leg
    double *afters;  // each strand's adjoint, at the place that it has reached
    double *scratch;  // `room` for each block
    whole *reader_at;
};

__shared__ double partial[MOST_THREADS + LANES];

// Return to every thread the sum of all threads' values, or with `greatest` the largest of them.
ROUTINE double reduce(double value, bool greatest = false) {
    partial[threadIdx.x] = value;
    __syncthreads();
    if (threadIdx.x < LANES) {
        for (unsigned j = threadIdx.x + LANES; j < blockDim.x; j += LANES) {
            value = greatest ? fmax(value, partial[j]) : value + partial[j];
        }
        partial[MOST_THREADS + threadIdx.x] = value;
    }
    __syncthreads();
    value = partial[MOST_THREADS];
    for (int j = MOST_THREADS + 1; j < MOST_THREADS + LANES; ++j) {
        value = greatest ? fmax(value, partial[j]) : value + partial[j];
    }
    return value;
}

// The next three follow poisson.py.

ROUTINE whole count_terms(double mean, double tolerance, double* missed) {
    *missed = 0.0;
    if (mean <= 0.0) return 1;
    whole n = (whole)mean + 1;
    double following = exp((n + 1) * log(mean) - mean - lgamma(n + 2.0));
    while (following * (n + 2) > tolerance * (n + 2 - mean)) {
        ++n;
        following *= mean / (n + 1);
    }
    *missed = following * (n + 2) / (n + 2 - mean);
    return n;
}

ROUTINE double instant_weights(double mean, whole n, double* out) {
    if (mean <= 0.0) {
        for (whole k = 0; k <= n; ++k) out[k] = k == 0;
        return 0.0;
    }
    const whole peak = mean < 500.0 ? 0 : (whole)mean;  // n is always above the mean
    double term = out[peak] = exp(peak * log(mean) - mean - lgamma(peak + 1.0)), beyond = 0.0;
    for (whole k = peak; k > 0; --k) out[k - 1] = out[k] * (k / mean);
    for (whole k = peak + 1; k <= n; ++k) out[k] = term *= mean / k;
    for (whole k = n + 1; term > 1e-17 * beyond; ++k) beyond += term *= mean / k;
    return beyond;
}

ROUTINE void probe_weights(
    double rate, double start, double end, whole n, double* out, double* spare) {
    double above_end = instant_weights(rate * end, n, out);
    if (end <= start) return;
    double above_start = instant_weights(rate * start, n, spare), below = 0.0;
    const whole split = (whole)(rate * start);
    for (whole k = 0; k < split; ++k) {
        below += spare[k] - out[k];
        out[k] = fmax(below, 0.0) / rate;
    }
    for (whole k = n; k >= split; --k) {
        const double weight = fmax(above_end - above_start, 0.0) / rate;
        above_end += out[k];
        above_start += spare[k];
        out[k] = weight;
    }
}

// A leg, as its block sees it.
struct Leg {
    whole number, parent, op, origin, window, n;
    whole first_reader, readers, dense_readers, first_probe, probes, dense_probes;
    bool backward;
    double rate, time;
    const double* source;
    double* end;
    double *weights, *vectors;  // the block's scratch: two rows for each probe and the leg itself
};

ROUTINE Leg open_leg(const Plan& plan, const Rates& rates, const Work& work, whole tree, whole j) {
    Leg leg;
    leg.number = j, leg.parent = plan.leg_parent[j], leg.op = plan.leg_op[j], leg.n = 0;
    leg.origin = plan.tree_cell[tree], leg.backward = leg.origin == NONE;
    leg.window = plan.leg_window[j], leg.rate = rates.rate[leg.op], leg.time = plan.leg_time[j];
    leg.first_reader = plan.leg_readers[j], leg.dense_readers = plan.leg_dense[j];
    leg.readers = plan.leg_readers[j + 1] - leg.first_reader;
    const whole* limits = plan.reader_probes + leg.first_reader;
    leg.first_probe = limits[0], leg.probes = limits[leg.readers] - limits[0];
    leg.dense_probes = limits[leg.dense_readers] - limits[0];
    leg.source = plan.leg_source[j] == NONE ? nullptr : rates.rows + plan.leg_source[j] * plan.size;
    leg.end = work.ends + (j - work.first_leg) * plan.states;
    leg.weights = work.scratch + blockIdx.x * work.room;
    leg.vectors = leg.weights + 2 * (work.most_probes + 1) * work.width;
    return leg;
}

// The weights on the terms of the leg's probe p. The one after the last is the leg's end.
ROUTINE double* weights_of(const Work& work, const Leg& leg, whole p) {
    return leg.weights + 2 * p * work.width;
}

ROUTINE void fill_weights(const Plan& plan, const Work& work, const Leg& leg) {
    EACH(p, leg.probes + 1) {
        const double start = p < leg.probes ? plan.probe_start[leg.first_probe + p] : leg.time;
        const double end = p < leg.probes ? plan.probe_end[leg.first_probe + p] : leg.time;
        double* out = weights_of(work, leg, p);
        probe_weights(leg.rate, start, end, leg.n, out, out + work.width);
    }
}

ROUTINE double window_at(const Plan& plan, const Rates& rates, whole window, whole i) {
    if (window == NONE) return 1.0;
    const double* own = rates.factors + window * (plan.n_rows + plan.block);
    return own[plan.row_place[i]] * own[plan.column_place[i]];
}

ROUTINE double log_peak(const Rates& rates, whole window) {
    return window == NONE ? 0.0 : rates.log_peaks[2 * window] + rates.log_peaks[2 * window + 1];
}

// A dense reader's weight on state i.
ROUTINE double reader_weight(const Plan& plan, const Rates& rates, whole reader, whole i) {
    const whole row = plan.reader_row[reader];
    const double weight = row == NONE ? 1.0 : rates.rows[row * plan.size + plan.slot[i]];
    return weight * window_at(plan, rates, plan.reader_window[reader], i);
}

// Set `sides + 1` vectors to P = I + Q / rate, to act on values if `backward`, else on densities.
ROUTINE void fill_coefficients(
    const Plan& plan, const Rates& rates, const Leg& leg, bool backward, double* out) {
    const double* moves = rates.moves + plan.op_move[leg.op] * 4 * plan.size;
    const double* loss = rates.rows + plan.op_loss[leg.op] * plan.size;
    EACH(i, plan.states) {
        const whole here = plan.slot[i];
        double leaving = loss[here] + rates.deaths[leg.op];
        for (whole side = 0; side < plan.sides; ++side) {
            const double* own = side < 4 ? moves : rates.turns;
            const whole there = side < 4 ? side : side - 4;
            const whole back = side < 4 ? side ^ 1 : plan.sides - 1 - side;
            const whole j = plan.neighbour[side * plan.states + i];
            double gain = own[there * plan.size + here];
            leaving += gain;
            if (!backward && j != NONE) gain = own[back * plan.size + plan.slot[j]];
            out[side * plan.states + i] = gain / leg.rate;
        }
        out[plan.sides * plan.states + i] = fmax(leg.rate - leaving, 0.0) / leg.rate;
    }
}

ROUTINE double apply(const Plan& plan, const double* coefficients, const double* x, whole i) {
    double value = coefficients[plan.sides * plan.states + i] * x[i];
    for (whole at = i; at < plan.sides * plan.states; at += plan.states) {
        const int j = plan.neighbour[at];
        if (j != NONE) value += coefficients[at] * x[j];
    }
    return value;
}

// Set the first term of a leg's series.
ROUTINE void start_series(
    const Plan& plan, const Rates& rates, const Found& found, const Work& work, const Leg& leg,
    double* x) {
    EACH(i, plan.states) {
        if (leg.parent == NONE) {
            x[i] = i % plan.cells == leg.origin ? rates.shares[i / plan.cells] : 0.0;
        } else {
            const double* before = work.ends + (leg.parent - work.first_leg) * plan.states;
            x[i] = before[i] / found.mass[leg.parent];
        }
    }
}

// Element i of the term that follows x.
ROUTINE double next_term(
    const Plan& plan, const Leg& leg, const double* coefficients, const double* x, whole i) {
    const double value = apply(plan, coefficients, x, i);
    return leg.source ? value + leg.source[plan.slot[i]] / leg.rate : value;
}
