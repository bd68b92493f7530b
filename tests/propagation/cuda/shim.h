// Runs CUDA kernels on the CPU. Each thread of a block has a stack of its own, and runs as far as
// its next barrier before any other thread moves. So a thread gets as far ahead of the others as
// CUDA allows, and a missing barrier shows in one order of the threads or in the reverse. Several
// blocks are under way at once, taking turns from barrier to barrier.
#undef _FORTIFY_SOURCE  // its longjmp refuses to change stacks
#include <math.h>
#include <setjmp.h>
#include <string.h>
#include <ucontext.h>

#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads)
#define __shared__ static __attribute__((section("shared_memory")))
#define __syncthreads() shim::barrier(__LINE__)

static struct { unsigned x; } gridDim, blockIdx, blockDim, threadIdx;
__shared__ double anchor_ __attribute__((used));
extern char __start_shared_memory[], __stop_shared_memory[];

namespace shim {

enum { FINISHED = -1, RESIDENT = 3, STACK = 32 << 10 };
struct Fiber { jmp_buf place; };
struct Block { unsigned number; bool busy; std::vector<char> shared; };

static void (*body)(void**);
static void** arguments;
static Fiber* fibers[RESIDENT][1024];
static Fiber* current;
static jmp_buf scheduler;
static int reached, left_out;

// Hand back to the scheduler, with the line of a barrier or FINISHED.
static __attribute__((noinline)) void pause(int line) {
    reached = line;
    if (!current) _longjmp(scheduler, 1);
    if (!_setjmp(current->place)) _longjmp(scheduler, 1);
}

static inline void barrier(int line) {
    if (line != left_out) pause(line);
}

static void serve() {
    for (;;) {
        body(arguments);
        pause(FINISHED);
    }
}

static __attribute__((noinline)) int resume(Fiber** fiber) {
    if (_setjmp(scheduler)) return reached;
    if ((current = *fiber)) _longjmp(current->place, 1);
    static ucontext_t start;
    current = *fiber = new Fiber;
    getcontext(&start);
    start.uc_stack.ss_sp = new char[STACK + 320], start.uc_stack.ss_size = STACK;
    makecontext(&start, serve, 0);
    return setcontext(&start);
}

// Run a block's threads from `from` on, without stacks. Return false if one meets a barrier.
static __attribute__((noinline)) bool run_plainly(unsigned from, bool reversed) {
    current = nullptr;
    if (_setjmp(scheduler)) return false;
    for (unsigned t = from; t < blockDim.x; ++t) {
        threadIdx.x = reversed ? blockDim.x - 1 - t : t;
        body(arguments);
    }
    return true;
}

// Take a block to its next barrier. Return false if its threads do not all reach the same one.
static bool step(Block& block, Fiber** own, bool fresh, bool reversed) {
    blockIdx.x = block.number;
    memcpy(__start_shared_memory, block.shared.data(), block.shared.size());
    int line = 0;
    for (unsigned t = 0; t < blockDim.x; ++t) {
        threadIdx.x = reversed ? blockDim.x - 1 - t : t;
        const int now = resume(own + t);
        if (t && now != line) return false;
        line = now;
        if (fresh && line == FINISHED) return block.busy = false, run_plainly(1, reversed);
    }
    memcpy(block.shared.data(), __start_shared_memory, block.shared.size());
    block.busy = line != FINISHED;
    return true;
}

static bool launch(
    void (*kernel)(void**), void** values, unsigned blocks, unsigned threads, int reversed, int line) {
    body = kernel, arguments = values, gridDim.x = blocks, blockDim.x = threads, left_out = line;
    Block resident[RESIDENT] = {};
    unsigned started = 0;
    for (bool busy = true; busy;) {
        busy = false;
        for (int j = 0; j < RESIDENT; ++j) {
            Block& block = resident[j];
            const bool fresh = !block.busy;
            if (fresh && started == blocks) continue;
            if (fresh) {
                block.number = reversed ? blocks - 1 - started : started, ++started;
                block.shared.assign(__stop_shared_memory - __start_shared_memory, -1);  // NaN
            }
            if (!step(block, fibers[j], fresh, reversed)) {
                memset(fibers, 0, sizeof fibers);  // those that wait can never go on
                return false;
            }
            busy = true;
        }
    }
    return true;
}

}  // namespace shim
