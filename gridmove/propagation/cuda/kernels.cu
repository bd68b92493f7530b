// Kernels of the GPU back end. See schedule.py for legs, readers and windows.
//
// Each thread writes only its own elements and reads nothing that its launch writes elsewhere.
// With no shared memory, barrier or atomic, results do not depend on the order of the threads.
// Every integer is 64 bits wide, and every kernel's first argument is its number of threads.

typedef long long whole;

#define KERNEL extern "C" __global__ void
#define THREAD(id)                                              \
    const whole id = (whole)blockIdx.x * blockDim.x + threadIdx.x; \
    if (id >= threads) return

// A slot has `sides` neighbours: four cells, and then the same cell after each turn to another
// behaviour (see lattice.py). `turns` has each slot's rate for each of those.

// Columns of a row of `legs`, and of `readers`
enum { STATE, PARENT, ORIGIN, MOVES, LOSS, SOURCE, WINDOW, DENSE_FROM, DENSE_TO, LEG_COLUMNS };
enum { ITEM, SLOT, ROW, READER_WINDOW, READER_COLUMNS };

// `factors` has a factor for each of a window's rows, then for each of its columns.
__device__ inline double window_at(
    const double* factors, whole window, whole i, whole pitch, whole block, whole n_rows) {
    const whole row = i / pitch - 1;
    if (row < 0 || row >= n_rows) return 0.0;
    if (window < 0) return 1.0;
    const double* own = factors + window * (n_rows + block);
    return own[row] * own[n_rows + i % block];
}

// P = I + Q / rate for each leg, to act on values if `backward`, else on densities.
KERNEL fill_coefficients(
    whole threads, whole size, whole sides, whole backward, const whole* legs, const double* rate,
    const double* death, const whole* neighbour, const double* occupied, const double* moves,
    const double* turns, const double* rows, double* out) {
    THREAD(id);
    const whole item = id / size, i = id % size;
    const whole* leg = legs + item * LEG_COLUMNS;
    double leaving = rows[leg[LOSS] * size + i] + death[item];
    for (whole side = 0; side < sides; ++side) {
        const double* own = side < 4 ? moves + leg[MOVES] * 4 * size : turns;
        const whole there = side < 4 ? side : side - 4, back = side < 4 ? side ^ 1 : sides - 1 - side;
        const whole j = neighbour[side * size + i];
        leaving += own[there * size + i];
        const double gain = j < 0 ? 0.0 : backward ? own[there * size + i] : own[back * size + j];
        out[(item * (sides + 1) + side) * size + i] = gain / rate[item];
    }
    const double staying = (rate[item] - leaving) / rate[item];
    out[(item * (sides + 1) + sides) * size + i] = staying > 0.0 ? staying * occupied[i] : 0.0;
}

KERNEL start_series(
    whole threads, whole size, whole pitch, whole block, const whole* legs, const double* shares,
    const double* states, const double* mass, double* series) {
    THREAD(id);
    const whole* leg = legs + id / size * LEG_COLUMNS;
    const whole i = id % size, parent = leg[PARENT], past = i - leg[ORIGIN];
    if (parent >= 0) {
        series[id] = states[parent * size + i] / mass[parent];
    } else {
        const bool released = leg[ORIGIN] >= 0 && past >= 0 && past < pitch && past % block == 0;
        series[id] = released ? shares[past / block] : 0.0;
    }
}

__device__ inline double apply(
    const double* coefficients, const whole* neighbour, const double* x, whole item, whole i,
    whole size, whole sides) {
    const double* own = coefficients + item * (sides + 1) * size + i;
    double value = own[sides * size] * x[item * size + i];
    for (whole side = 0; side < sides; ++side) {
        const whole j = neighbour[side * size + i];
        if (j >= 0) value += own[side * size] * x[item * size + j];
    }
    return value;
}

// Term k + 1 of every leg's series, from term k.
KERNEL step_series(
    whole threads, whole size, whole sides, whole k, const whole* legs, const double* rate,
    const whole* neighbour, const double* coefficients, const double* rows, double* series) {
    THREAD(id);
    const whole item = id / size, i = id % size, source = legs[item * LEG_COLUMNS + SOURCE];
    double value = apply(coefficients, neighbour, series + k * threads, item, i, size, sides);
    if (source >= 0) value += rows[source * size + i] / rate[item];
    series[(k + 1) * threads + id] = value;
}

KERNEL finish_series(
    whole threads, whole size, whole pitch, whole block, whole n_rows, whole terms, const whole* legs,
    const double* weights, const double* factors, const double* series, double* states) {
    THREAD(id);
    const whole item = id / size, i = id % size;
    const whole* leg = legs + item * LEG_COLUMNS;
    double total = 0.0;
    for (whole k = 0; k < terms; ++k) total += weights[item * terms + k] * series[k * threads + id];
    states[leg[STATE] * size + i] = total * window_at(factors, leg[WINDOW], i, pitch, block, n_rows);
}

// The sums of a * b along each lattice row and column, for vectors chosen by number.
KERNEL margins(
    whole threads, whole size, whole pitch, whole block, whole n_rows, const whole* which_a, const double* a,
    const whole* which_b, const double* b, double* out) {
    THREAD(id);
    const whole item = id / (n_rows + block), line = id % (n_rows + block);
    const bool along = line < n_rows;
    const double *x = a + which_a[item] * size, *y = b + which_b[item] * size;
    double total = 0.0;
    for (whole j = 0; j < (along ? pitch : n_rows * (pitch / block)); ++j) {
        const whole i = along ? (line + 1) * pitch + j : pitch + j * block + line - n_rows;
        total += x[i] * y[i];
    }
    out[id] = total;
}

// out[which[item]] is the sum of the item's first n values, or `least` if that is more.
KERNEL add_up(
    whole threads, whole width, whole n, double least, const whole* which, const double* values,
    double* out) {
    THREAD(item);
    double total = 0.0;
    for (whole j = 0; j < n; ++j) total += values[item * width + j];
    out[which[item]] = total > least ? total : least;
}

KERNEL read_points(
    whole threads, whole size, whole width, whole terms, const whole* readers,
    const double* series, double* seen) {
    THREAD(id);
    const whole* reader = readers + id / terms * READER_COLUMNS;
    seen[id] = series[id % terms * width + reader[ITEM] * size + reader[SLOT]];
}

KERNEL fill_readers(
    whole threads, whole size, whole pitch, whole block, whole n_rows, const whole* readers,
    const double* occupied, const double* rows, const double* factors, double* dense) {
    THREAD(id);
    const whole* reader = readers + id / size * READER_COLUMNS;
    const whole i = id % size;
    const double weight = reader[ROW] < 0 ? occupied[i] : rows[reader[ROW] * size + i];
    dense[id] = weight * window_at(factors, reader[READER_WINDOW], i, pitch, block, n_rows);
}

// Term k of the adjoint series from term k + 1, and that term's share of the gradient.
// `sums` has a leg's gradient by the rate to each side, then by the loss, and by the source.
KERNEL step_adjoint(
    whole threads, whole size, whole pitch, whole block, whole n_rows, whole sides, whole terms,
    whole k, whole backward, const whole* legs, const double* rate, const double* weights, const whole* neighbour,
    const double* coefficients, const double* factors, const double* after, const double* dense,
    const double* seeds, const double* series, const double* later, double* now, double* sums) {
    THREAD(id);
    const whole item = id / size, i = id % size;
    const whole* leg = legs + item * LEG_COLUMNS;
    double value = weights[item * terms + k] * after[leg[STATE] * size + i] *
                   window_at(factors, leg[WINDOW], i, pitch, block, n_rows);
    for (whole j = leg[DENSE_FROM]; j < leg[DENSE_TO]; ++j) {
        value += seeds[j * terms + k] * dense[j * size + i];
    }
    double* own = sums + item * (sides + 2) * size + i;
    if (k == terms - 1) {
        for (whole j = 0; j < sides + 2; ++j) own[j * size] = 0.0;
    } else {
        value += apply(coefficients, neighbour, later, item, i, size, sides);
        const double* values = (backward ? series + k * threads : later) + item * size;
        const double density = (backward ? later[id] : series[k * threads + id]) / rate[item];
        for (whole side = 0; side < sides; ++side) {
            const whole j = neighbour[side * size + i];
            own[side * size] += density * ((j < 0 ? 0.0 : values[j]) - values[i]);
        }
        own[sides * size] -= density * values[i];
        own[(sides + 1) * size] += density;
    }
    now[id] = value;
}

// No two readers of one leg have the same slot.
KERNEL seed_points(
    whole threads, whole size, whole terms, whole k, const whole* readers, const double* seeds,
    double* now) {
    THREAD(id);
    const whole* reader = readers + id * READER_COLUMNS;
    now[reader[ITEM] * size + reader[SLOT]] += seeds[id * terms + k];
}

// Two vectors for each dense reader: the gradient by its weights, and by its row.
KERNEL reader_gradients(
    whole threads, whole size, whole pitch, whole block, whole n_rows, whole width, whole terms,
    const whole* readers, const double* seeds, const double* factors, const double* series,
    double* out) {
    THREAD(id);
    const whole j = id / size, i = id % size;
    const whole* reader = readers + j * READER_COLUMNS;
    double total = 0.0;
    for (whole k = 0; k < terms; ++k) {
        total += seeds[j * terms + k] * series[k * width + reader[ITEM] * size + i];
    }
    out[2 * j * size + i] = total;
    out[(2 * j + 1) * size + i] = total * window_at(factors, reader[READER_WINDOW], i, pitch, block, n_rows);
}

// Each target vector gains its listed source vectors, each times a scale, in the order listed.
KERNEL gather(
    whole threads, whole size, const whole* targets, const whole* limits, const whole* sources,
    const double* scales, const double* values, double* out) {
    THREAD(id);
    const whole target = id / size, i = id % size;
    double total = out[targets[target] * size + i];
    for (whole j = limits[target]; j < limits[target + 1]; ++j) {
        total += scales[j] * values[sources[j] * size + i];
    }
    out[targets[target] * size + i] = total;
}

// For any sparse matrix in compressed rows: vector `to` of each item is the matrix times its vector
// `from`. Vectors are stored as (vectors, items, n).
KERNEL multiply(
    whole threads, whole n, whole from, whole to, const whole* indptr, const whole* indices,
    const double* data, double* vectors) {
    THREAD(id);
    const whole i = id % n;
    const double* x = vectors + from * threads + id - i;
    double total = 0.0;
    for (whole entry = indptr[i]; entry < indptr[i + 1]; ++entry) total += data[entry] * x[indices[entry]];
    vectors[to * threads + id] = total;
}

// Vector `to` of each item becomes a sum of its first `count` vectors, which may include it.
KERNEL combine(whole threads, whole n, whole count, whole to, const double* weights, double* vectors) {
    THREAD(id);
    double total = 0.0;
    for (whole j = 0; j < count; ++j) {
        const double weight = weights[id / n * count + j];
        if (weight != 0.0) total += weight * vectors[j * threads + id];
    }
    vectors[to * threads + id] = total;
}

// Parts of the products of each item's first vectors with its vector `with`: (vectors, items, parts).
KERNEL products(
    whole threads, whole n, whole items, whole parts, whole with, const double* vectors, double* out) {
    THREAD(id);
    const whole pair = id / parts;
    const double *x = vectors + pair * n, *y = vectors + (with * items + pair % items) * n;
    double total = 0.0;
    for (whole i = id % parts; i < n; i += parts) total += x[i] * y[i];
    out[id] = total;
}
