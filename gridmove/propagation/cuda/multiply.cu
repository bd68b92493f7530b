// Kernels of multiply.py. Each thread writes its own elements, and reads none that another writes.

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
