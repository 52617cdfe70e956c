// As much of the Arduino interface as the sketch uses.
#include <stdint.h>
#include <string.h>

enum { OUTPUT = 1, A0 = 14, A1, A2, A3 };

extern "C" int analogRead(uint8_t pin);
extern "C" void digitalWrite(uint8_t pin, uint8_t level);
inline void pinMode(uint8_t, uint8_t) {}
inline void delayMicroseconds(unsigned) {}

struct Uart {
    void begin(long baud);
    int read();
    void write(const char *bytes, size_t length);
};
extern Uart Serial;
