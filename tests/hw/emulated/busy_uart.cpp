// Runs the sketch on the host, in the time of an Uno. Standard input arrives without a pause at 115200 baud,
// into the core's 63 bytes, and what finds them full is lost. With -DUSB it is all there at once, and waits.
#include <stdio.h>

#include <deque>

#define delayMicroseconds unused_delay
#include "Arduino.h"
#undef delayMicroseconds

static const long BYTE_US = 87, CONVERSION_US = 112;
static std::deque<int> arrived;
static long now_us, next_byte_us;

static void delayMicroseconds(long us)
{
    for (now_us += us; next_byte_us <= now_us; next_byte_us += BYTE_US) {
        int byte = getchar();
        if (byte != EOF && arrived.size() < 63) {
            arrived.push_back(byte);
        }
    }
}

int analogRead(uint8_t)
{
    delayMicroseconds(CONVERSION_US);
    return 500;
}

void digitalWrite(uint8_t, uint8_t) {}
void Uart::begin(long) {}

int Uart::read()
{
    if (arrived.empty()) {
        return -1;
    }
    int byte = arrived.front();
    arrived.pop_front();
    return byte;
}

void Uart::write(const char *bytes, size_t length)
{
    delayMicroseconds(BYTE_US * (long)fwrite(bytes, 1, length, stdout));
}

Uart Serial;

#include "firmware.ino"

int main()
{
#ifdef USB
    for (int byte; (byte = getchar()) != EOF;) {
        arrived.push_back(byte);
    }
#endif
    for (setup(); now_us < 5000000; delayMicroseconds(10)) {
        loop();
    }
}
