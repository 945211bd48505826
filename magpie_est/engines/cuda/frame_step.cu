// The stages of `engines/batch.py` for one slice, around cuFFT's transforms, which do not scale.
//
// Waves are (frames, modes, pixels). `rows` has two numbers for each frame of the batch: its own,
// and its place among the amplitudes. A null pointer turns an option off. No two threads write to
// one place, so there are no atomics.
//
// Kernels with a sum or a V-cycle give each frame a block. The others give each pixel a thread,
// with a row of blocks for each frame.

#define OWN_PIXEL(p) const int p = blockIdx.x * THREADS + threadIdx.x; if (p >= PIXELS) return

// The spectrum of the probe at each frame's fractional position.
KERNEL illuminate(cplx* incident, const cplx* spectrum, const real* shifts, const int* rows,
                  int modes) {
    OWN_PIXEL(p);
    const offset b = blockIdx.y;
    const cplx factor = real(1) / PIXELS * ramp(shifts + 2 * rows[2 * b], p);
    for (int m = 0; m < modes; m++)
        incident[(b * modes + m) * PIXELS + p] = factor * spectrum[m * PIXELS + p];
}

// `stride` is the modes from one frame's incident wave to the next: 0 if all have the same.
KERNEL transmit(cplx* wave, const cplx* incident, int stride, const cplx* object, int canvas_width,
                const offset* corners, const int* rows, int modes) {
    OWN_PIXEL(p);
    const offset b = blockIdx.y;
    const cplx z = object[in_canvas(corners + 2 * rows[2 * b], p, canvas_width)];
    for (int m = 0; m < modes; m++)
        wave[(b * modes + m) * PIXELS + p] = incident[(b * stride + m) * PIXELS + p] * z;
}

// Replaces the far field by its correction, as `physics.projection.project` does.
KERNEL compare(cplx* wave, real* table, const real* amplitudes, const real* gains, const int* rows,
               int modes, int poisson, int moments) {
    const offset b = blockIdx.x, frame = rows[2 * b];
    const real gain = gains ? gains[frame] : 1, radians = 6.283185307179586;
    wave += b * modes * PIXELS;
    amplitudes += offset(rows[2 * b + 1]) * PIXELS;
    real sums[9] = {};  // the misfit, then the table's columns from GAIN_PULL on
    EACH(p, PIXELS) {
        wave[p].re += 2 * LEAST;  // gives a zero its phase
        real signal = 0;
        for (int m = 0; m < modes; m++) signal += gain * abs2(wave[m * PIXELS + p]);
        const real amplitude = amplitudes[p], magnitude = at_least(sqrt(signal), LEAST);
        real excess = fabs(amplitude) - magnitude;
        if (amplitude < 0 && excess < 0) excess = 0;  // a lower bound that is met
        real factor = excess / magnitude;
        if (poisson) factor *= at_most(1 + factor / 2, MAX_WEIGHT);
        sums[0] += excess * excess;
        if (gains) sums[1] += factor * signal, sums[2] += signal;
        if (moments) {
            const real down = radians * frequency(p / WIDTH, HEIGHT);
            const real across = radians * frequency(p % WIDTH, WIDTH);
            const real surplus = excess * (excess + 2 * magnitude);
            sums[3] += signal, sums[4] += signal * down, sums[5] += signal * across;
            sums[6] += surplus, sums[7] += surplus * down, sums[8] += surplus * across;
        }
        factor *= at_most(gain, 1) / PIXELS;
        for (int m = 0; m < modes; m++) wave[m * PIXELS + p] = factor * wave[m * PIXELS + p];
    }
    const real total = block_sums(sums);
    const int k = threadIdx.x;
    if (k < 9) table[frame * COLUMNS + (k ? GAIN_PULL + k - 1 : MISFIT)] = total;
}

// A pixel of one grid of the V-cycle. Its descent becomes its update on the way back.
struct alignas(4 * sizeof(real)) cell { cplx descent; real light, u; };

// Level 0 is the window. A frame's grids lie one after another.
struct grid {
    int start = 0, height = HEIGHT, width = WIDTH;
    INLINE grid(int level) {
        for (; level; level--) {
            start += height * width;
            height = (height + 1) / 2, width = (width + 1) / 2;
        }
    }
    INLINE int bin_of(int i, int fine_width) const {
        return start + i / fine_width / 2 * width + i % fine_width / 2;
    }
};

INLINE cplx relaxed(cell own, cplx correction) {
    return 1 / (own.u + own.light + TINY) * (own.descent + own.u * correction);
}

// All of `multigrid.v_cycle` but its last step. `coherence` is laid out as the cells are.
INLINE void coarse_grids(cell* cells, const real* coherence, int levels) {
    for (int level = 1; level <= levels; level++) {
        const grid fine(level - 1), coarse(level);
        EACH(i, coarse.height * coarse.width) {
            cell sum = {};
            for (int k = 0; k < 4; k++) {
                const int row = i / coarse.width * 2 + k / 2, column = i % coarse.width * 2 + k % 2;
                if (row >= fine.height || column >= fine.width) continue;
                const int at = fine.start + row * fine.width + column;
                const real weight = (coherence ? coherence[at] : 1) / 4;
                const cell part = cells[at];
                sum.descent = sum.descent + weight * part.descent;
                sum.light += weight * part.light, sum.u += weight * part.u;
            }
            cells[coarse.start + i] = sum;
        }
        __syncthreads();
    }
    for (int level = levels; level >= 1; level--) {
        const grid own(level), coarse(level + 1);
        EACH(i, own.height * own.width) {
            cplx correction = {};
            if (level < levels) correction = cells[coarse.bin_of(i, own.width)].descent;
            cells[own.start + i].descent = relaxed(cells[own.start + i], correction);
        }
        __syncthreads();
    }
}

// From R - Q z to the window's update. Without `u` it only measures. With `passed`, it leaves
// what `collect` needs. If the windows `overlap`, it leaves the updates to `blend`.
KERNEL update(cplx* object, int canvas_width, cplx* wave, real* passed, cell* cells, real* table,
              const cplx* incident, int stride, const real* u, const real* coherence,
              const real* spot, const real* inverse_best, const offset* corners, const int* rows,
              int modes, int levels, real step, int positions, int overlap) {
    const offset b = blockIdx.x, frame = rows[2 * b];
    const offset corner[2] = {corners[2 * frame], corners[2 * frame + 1]};
    wave += b * modes * PIXELS, incident += b * stride * PIXELS, cells += b * CELLS;
    real sums[5] = {};  // the table's columns from GRADIENT_SQUARED on
    EACH(p, PIXELS) {
        const cplx* z = object + in_canvas(corner, p, canvas_width);
        cell own = {{0, 0}, 0, u ? u[p] : 0};
        for (int m = 0; m < modes; m++) {
            const cplx beam = incident[m * PIXELS + p], error = wave[m * PIXELS + p];
            own.descent = own.descent + conj(beam) * error;
            own.light += abs2(beam);
            if (passed) wave[m * PIXELS + p] = conj(*z) * error;
        }
        if (passed) passed[b * PIXELS + p] = abs2(*z);
        cells[p] = own;
        sums[0] += abs2(own.descent);
        const int row = p / WIDTH, column = p % WIDTH;
        if (positions && row && column && row < HEIGHT - 1 && column < WIDTH - 1) {
            const cplx down = real(0.5) * (z[canvas_width] - z[-canvas_width]);
            const cplx across = real(0.5) * (z[1] - z[-1]);
            sums[1] += dot(down, own.descent), sums[2] += dot(across, own.descent);
            sums[3] += own.light * abs2(down), sums[4] += own.light * abs2(across);
        }
    }
    const real total = block_sums(sums);  // and past its barrier, every cell is there
    if (threadIdx.x < 5) table[frame * COLUMNS + GRADIENT_SQUARED + threadIdx.x] = total;
    if (!u) return;
    coarse_grids(cells, coherence, levels);
    const grid coarse(1);
    EACH(p, PIXELS) {
        const offset at = in_canvas(corner, p, canvas_width);
        cplx correction = {};
        if (levels) correction = cells[coarse.bin_of(p, WIDTH)].descent;
        if (spot) correction = spot[p] * inverse_best[at] * correction;
        const cplx change = step * relaxed(cells[p], correction);
        if (overlap) cells[p].descent = change;
        else object[at] = object[at] + change;
    }
}

// Where windows overlap, the first of them adds the mean of all their updates, by u + |Q|^2.
KERNEL blend(cplx* object, int canvas_width, const cell* cells, const offset* corners,
             const int* rows) {
    OWN_PIXEL(p);
    const offset* own = corners + 2 * rows[2 * blockIdx.y];
    cplx change = {};
    real total = 0;
    for (offset b = 0; b < gridDim.y; b++) {
        const offset* other = corners + 2 * rows[2 * b];
        const offset row = own[0] - other[0] + p / WIDTH, column = own[1] - other[1] + p % WIDTH;
        if (row < 0 || row >= HEIGHT || column < 0 || column >= WIDTH) continue;
        if (b < blockIdx.y) return;
        const cell part = cells[b * CELLS + row * WIDTH + column];
        change = change + (part.u + part.light) * part.descent;
        total += part.u + part.light;
    }
    const offset at = in_canvas(own, p, canvas_width);
    object[at] = object[at] + 1 / (total + TINY) * change;
}

// Adds a batch to the probe's sums. With `shifts`, `pulls` and `descent` are spectra.
KERNEL collect(cplx* descent, real* curvature, const cplx* pulls, const real* passed,
               const real* shifts, const int* rows, int frames, int modes) {
    OWN_PIXEL(p);
    for (offset b = 0; b < frames; b++) {
        cplx back = {1, 0};
        if (shifts) back = real(1) / PIXELS * conj(ramp(shifts + 2 * rows[2 * b], p));
        for (int m = 0; m < modes; m++) {
            const cplx pull = pulls[(b * modes + m) * PIXELS + p];
            descent[m * PIXELS + p] = descent[m * PIXELS + p] + back * pull;
        }
        curvature[p] += passed[b * PIXELS + p];
    }
}

// `physics.probe_refinement.step_probe` in one block. It clears the sums, and makes rPIE's u.
KERNEL step_probe(cplx* stepped, real* u, cplx* descent, real* curvature, const cplx* probe,
                  int modes, real length, real alpha) {
    real steepest = 0, brightest = 0;
    EACH(p, PIXELS) steepest = at_least(steepest, curvature[p]);
    steepest = block_max<0>(steepest);
    EACH(p, PIXELS) {
        const real damped = real(1 - DAMPING) * curvature[p] + real(DAMPING) * steepest + TINY;
        real light = 0;
        for (int at = p; at < modes * PIXELS; at += PIXELS) {
            stepped[at] = probe[at] + length / damped * descent[at];
            light += abs2(stepped[at]);
            descent[at] = {0, 0};
        }
        curvature[p] = 0, u[p] = light;
        brightest = at_least(brightest, light);
    }
    brightest = block_max<1>(brightest);
    EACH(p, PIXELS) u[p] = alpha * (brightest - u[p]);
}
