/* An exported design as the whole firmware of a Cortex-M, with no C library but the mathematics and memcpy.

   In place of sensors and actuators it has two files of raw doubles on the host, through Arm's semihosting.
   readings.bin has HAC_SENSORS numbers a step. found.bin gets, for every EVERYth step, the flags since the last,
   the commands and a hac_outputs. Its last number is the most bytes of stack that were used. */
#include <stdint.h>
#include <string.h>

#include "hac.h"

#ifndef EVERY
#define EVERY 1
#endif

enum { HOST_OPEN = 0x01, HOST_WRITE = 0x05, HOST_READ = 0x06, HOST_EXIT = 0x18 };
enum { TO_READ = 1, TO_WRITE = 5, ENDED_WELL = 0x20026, ENDED_BADLY = 0x20023, PAINT = 0x5a5a5a5a };

extern uint32_t data_image[], data_start[], data_end[], bss_end[], stack_top[]; /* from board.ld */

static hac_state machine;
static unsigned char saved[HAC_SAVED_BYTES]; /* what a real machine would write to its EEPROM */

static uintptr_t host(uintptr_t operation, uintptr_t argument)
{
    register uintptr_t r0 __asm__("r0") = operation, r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

static uintptr_t ask(uintptr_t operation, uintptr_t a, uintptr_t b, uintptr_t c)
{
    const uintptr_t arguments[] = {a, b, c};
    return host(operation, (uintptr_t)arguments);
}

static void fault(void) { host(HOST_EXIT, ENDED_BADLY); }

__attribute__((noinline)) static void run(void)
{
    const uintptr_t in = ask(HOST_OPEN, (uintptr_t) "readings.bin", TO_READ, 12);
    const uintptr_t out = ask(HOST_OPEN, (uintptr_t) "found.bin", TO_WRITE, 9);
    double readings[HAC_SENSORS];
    struct {
        double flags, commands[HAC_INPUTS];
        hac_outputs outputs;
    } found;
    unsigned flags = 0;

    hac_init(&machine);
    for (long step = 0; ask(HOST_READ, in, (uintptr_t)readings, sizeof readings) == 0; step++) {
        flags |= hac_step(&machine, readings, found.commands);
        if (step % EVERY != 0) continue;
        hac_report(&machine, &found.outputs);
        found.flags = flags;
        flags = 0;
        ask(HOST_WRITE, out, (uintptr_t)&found, sizeof found);
        if (step % (100 * EVERY) != 0) continue;
        hac_save(&machine, saved);
        memset(&machine, 0xff, sizeof machine); /* a power cut */
        if (!hac_restore(&machine, saved)) fault();
    }

    const uint32_t *lowest = bss_end;
    while (*lowest == PAINT) lowest++;
    const double stack = 4.0 * (stack_top - lowest);
    ask(HOST_WRITE, out, (uintptr_t)&stack, sizeof stack);
}

void reset(void)
{
#ifdef __ARM_FP
    *(volatile uint32_t *)0xe000ed88 |= 0xfu << 20; /* turns the floating-point unit on */
    __asm__ volatile("dsb\n isb");
#endif
    memcpy(data_start, data_image, 4 * (size_t)(data_end - data_start));
    memset(data_end, 0, 4 * (size_t)(bss_end - data_end));
    for (volatile uint32_t *word = bss_end; (uintptr_t)word < (uintptr_t)stack_top - 64; word++) *word = PAINT;
    run();
    host(HOST_EXIT, ENDED_WELL);
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};
