// Runs an edited sketch on the host with every input at full scale. Prints a reading, and where clipping starts.
#include <stdio.h>

#include "Arduino.h"

static int resolution = 10; // as on a Due, a Zero or an Uno R4, until it is set

void analogReadResolution(int bits) { resolution = bits; }
int analogRead(uint8_t) { return (1 << resolution) - 1; }
void Uart::begin(long) {}
int Uart::read() { return -1; }
void Uart::write(const char *, size_t) {}
Uart Serial;

#include "edited.ino"

int main()
{
    int32_t counts[SIXPORT_DETECTORS];
    setup();
    read_adc(counts);
    printf("%ld %ld\n", (long)counts[0], (long)board.clip_high);
}
