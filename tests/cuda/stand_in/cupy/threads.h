// Enough of CUDA to run its source on a CPU. Blocks run one after another. A block's threads are
// fibres, and each runs until its next barrier, so a missing one lets a thread get far ahead.
#include <cmath>
#include <csetjmp>
#include <functional>
#include <ucontext.h>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
#define __shared__ static

using std::fabs;
using std::sqrt;
static void sincospi(double x, double* s, double* c) { *s = sin(M_PI * x), *c = cos(M_PI * x); }
static void sincospif(float x, float* s, float* c) { *s = sin(M_PI * x), *c = cos(M_PI * x); }

static struct { unsigned x, y; } threadIdx, blockIdx, gridDim;

namespace fibres {
struct Fibre { jmp_buf place; bool has_ended; char stack[1 << 15]; };
static std::vector<Fibre*> all;
static jmp_buf scheduler;
static std::function<void()> kernel;

__attribute__((noinline)) static void yield() {
    if (!_setjmp(all[threadIdx.x]->place)) _longjmp(scheduler, 1);
}

__attribute__((noinline)) static void resume() {
    if (!_setjmp(scheduler)) _longjmp(all[threadIdx.x]->place, 1);
}

static void serve() {
    for (;;) {
        yield();
        kernel();
        all[threadIdx.x]->has_ended = true;
    }
}

__attribute__((noinline)) static void add() {
    static ucontext_t context;
    threadIdx.x = all.size();
    all.push_back(new Fibre);
    getcontext(&context);
    context.uc_stack.ss_sp = all.back()->stack;
    context.uc_stack.ss_size = sizeof(Fibre::stack);
    makecontext(&context, serve, 0);
    if (!_setjmp(scheduler)) setcontext(&context);
}

// Returns 1 if some threads of a block wait at a barrier that others never reach.
static int launch(unsigned across, unsigned down, unsigned threads, int backwards) {
    while (all.size() < threads) add();
    gridDim = {across, down};
    int is_divergent = 0;
    for (unsigned b = 0; b < across * down; b++) {
        unsigned block = backwards ? across * down - 1 - b : b, waiting;
        blockIdx = {block % across, block / across};
        for (Fibre* fibre : all) fibre->has_ended = false;
        do {
            waiting = 0;
            for (unsigned t = 0; t < threads; t++) {
                threadIdx.x = backwards ? threads - 1 - t : t;
                if (!all[threadIdx.x]->has_ended) resume();
                waiting += !all[threadIdx.x]->has_ended;
            }
            is_divergent |= waiting && waiting < threads;
        } while (waiting);
    }
    return is_divergent;
}
}  // namespace fibres

static void __syncthreads() { fibres::yield(); }
