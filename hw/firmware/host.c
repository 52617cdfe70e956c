/* An example of the hooks: a make-believe board on a POSIX pseudo-terminal, whose name it prints. */
#ifndef ARDUINO /* whose build takes in every file beside the sketch */
#define _XOPEN_SOURCE 600

#include <complex.h>
#include <fcntl.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <termios.h>
#include <unistd.h>

#include "sixport.h"

static const char *const LOADS[] = {"dut",   "dark",  "open",  "short", "match", "ring1",
                                    "ring2", "ring3", "ring4", "ring5", NULL};
static const double GAMMAS[][2] = {{0.3, -0.2}, {0, 0},       {1, 0},       {-1, 0},     {0, 0},
                                   {0.5, 0},    {0.15, -0.48}, {-0.4, -0.3}, {-0.4, 0.3}, {0.15, 0.48}};
static const double Q_POINTS[SIXPORT_DETECTORS][2] = {{1.5, 0}, {-0.75, 1.3}, {-0.75, -1.3}, {20, 0}};
static const int32_t OFFSETS[SIXPORT_DETECTORS] = {-1200, 800, -400, 1500};

static int terminal;
static double source;
static size_t switched;

static void set_source(uint64_t freq_hz, uint8_t level, bool step, bool on)
{
    (void)freq_hz;
    source = on ? 200000 * pow(0.6, level) * (step ? 0.5 : 1) : 0;
}

static void set_switch(size_t load)
{
    switched = load;
}

/* Ideal square-law detectors, with offsets and a little noise. */
static void read_adc(int32_t counts[SIXPORT_DETECTORS])
{
    double complex gamma = GAMMAS[switched][0] + GAMMAS[switched][1] * (double complex)I;
    for (size_t i = 0; i < SIXPORT_DETECTORS; i++) {
        double wave = cabs(1 - gamma / (Q_POINTS[i][0] + Q_POINTS[i][1] * (double complex)I));
        counts[i] = (int32_t)(source * wave * wave) + OFFSETS[i] + rand() % 101 - 50;
    }
}

static int32_t read_temperature(void)
{
    return 2500;
}

static void write_bytes(const char *bytes, size_t length)
{
    if (write(terminal, bytes, length) < 0) {
        perror("write");
        exit(EXIT_FAILURE);
    }
}

static const sixport_board BOARD = {
    .serial = "HOST1",
    .firmware = "1.0",
    .fmin_hz = 1300000000,
    .fmax_hz = 6000000000,
    .lsb_nv = 1000,
    .clip_low = -2500000,
    .clip_high = 2500000,
    .levels = 12,
    .level = 2,
    .has_step = true,
    .loads = LOADS,
    .set_source = set_source,
    .set_switch = set_switch,
    .read_adc = read_adc,
    .write = write_bytes,
    .read_temperature = read_temperature,
    .window = 8, /* the terminal holds them */
};

static bool open_terminal(void)
{
    struct termios mode;
    terminal = posix_openpt(O_RDWR | O_NOCTTY);
    if (terminal < 0 || grantpt(terminal) || unlockpt(terminal)) {
        return false;
    }
    /* Left open, so that the terminal outlives each host. */
    int host_end = open(ptsname(terminal), O_RDWR | O_NOCTTY);
    if (host_end < 0 || tcgetattr(host_end, &mode)) {
        return false;
    }
    mode.c_iflag = mode.c_oflag = mode.c_lflag = 0;
    return tcsetattr(host_end, TCSANOW, &mode) == 0;
}

int main(void)
{
    static sixport port;
    uint8_t byte;
    if (!open_terminal()) {
        perror("pseudo-terminal");
        return EXIT_FAILURE;
    }
    puts(ptsname(terminal));
    fflush(stdout);

    sixport_init(&port, &BOARD);
    while (read(terminal, &byte, 1) == 1) {
        sixport_receive(&port, byte);
    }
    return EXIT_SUCCESS;
}
#endif
