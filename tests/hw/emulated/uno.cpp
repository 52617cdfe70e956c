// A polled UART. Under QEMU, which hands over bytes with no delay, the core's own hung now and then.
#include <avr/io.h>

#include "Arduino.h"

void setup();
void loop();

Uart Serial;

void Uart::begin(long)
{
    UCSR0B = _BV(RXEN0) | _BV(TXEN0);
}

int Uart::read()
{
    return bit_is_set(UCSR0A, RXC0) ? UDR0 : -1;
}

void Uart::write(const char *bytes, size_t length)
{
    while (length--) {
        loop_until_bit_is_set(UCSR0A, UDRE0);
        UDR0 = *bytes++;
    }
}

int main()
{
    for (setup();;) {
        loop();
    }
}
