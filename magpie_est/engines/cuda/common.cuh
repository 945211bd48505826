// What the kernels share. `kernels.py` defines REAL, the frame's HEIGHT and WIDTH, THREADS, the
// columns of the table, and the constants that `physics` has too.

typedef REAL real;
typedef long long offset;

constexpr int PIXELS = HEIGHT * WIDTH;
constexpr real TINY = sizeof(real) == 4 ? 0x1p-126 : 0x1p-1022;
constexpr real LEAST = sizeof(real) == 4 ? 0x1p-63 : 0x1p-511;  // its root

#define KERNEL extern "C" __global__ __launch_bounds__(THREADS, 1) void
#define INLINE __device__ __forceinline__
// The threads of a block share the values of `i`.
#define EACH(i, count) for (int i = threadIdx.x; i < (count); i += THREADS)

struct alignas(2 * sizeof(real)) cplx { real re, im; };

INLINE cplx operator+(cplx a, cplx b) { return {a.re + b.re, a.im + b.im}; }
INLINE cplx operator-(cplx a, cplx b) { return {a.re - b.re, a.im - b.im}; }
INLINE cplx operator*(real a, cplx b) { return {a * b.re, a * b.im}; }
INLINE cplx operator*(cplx a, cplx b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
INLINE cplx conj(cplx a) { return {a.re, -a.im}; }
INLINE real dot(cplx a, cplx b) { return a.re * b.re + a.im * b.im; }
INLINE real abs2(cplx a) { return dot(a, a); }

// Unlike fmax and fmin these keep a NaN in `x`, so that divergence stays visible.
INLINE real at_least(real x, real bound) { return x < bound ? bound : x; }
INLINE real at_most(real x, real bound) { return x > bound ? bound : x; }

INLINE void half_turns(float x, float* sine, float* cosine) { sincospif(x, sine, cosine); }
INLINE void half_turns(double x, double* sine, double* cosine) { sincospi(x, sine, cosine); }

// In cycles per pixel, for a spectrum with its zero at the corner.
INLINE real frequency(int i, int size) { return real(2 * i < size ? i : i - size) / size; }

// The factor on a spectrum's pixel `p` that moves its wave by `shift`.
INLINE cplx ramp(const real* shift, int p) {
    real cycles = shift[0] * frequency(p / WIDTH, HEIGHT) + shift[1] * frequency(p % WIDTH, WIDTH);
    cplx factor;
    half_turns(-2 * cycles, &factor.im, &factor.re);
    return factor;
}

// Where pixel `p` of the window at `corner` lies in the canvas.
INLINE offset in_canvas(const offset* corner, int p, int canvas_width) {
    return (corner[0] + p / WIDTH) * canvas_width + corner[1] + p % WIDTH;
}

// Sums in a fixed order, so that every run has the same bits. Thread k gets the sum of `own[k]`.
// A kernel may call it once.
template <int COUNT>
INLINE real block_sums(const real (&own)[COUNT]) {
    __shared__ real parts[COUNT][THREADS + 1];  // the spare column keeps the rows in other banks
    for (int k = 0; k < COUNT; k++) parts[k][threadIdx.x] = own[k];
    __syncthreads();
    real total = 0;
    if (threadIdx.x < COUNT)
        for (int t = 0; t < THREADS; t++) total += parts[threadIdx.x][t];
    return total;
}

// Every thread gets it. Each call in a kernel needs a number of its own.
template <int CALL>
INLINE real block_max(real own) {
    __shared__ real parts[THREADS];
    parts[threadIdx.x] = own;
    __syncthreads();
    for (int t = 0; t < THREADS; t++) own = at_least(own, parts[t]);
    return own;
}
