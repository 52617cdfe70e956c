/* QEMU has no ADC for either chip. The linker puts these in place of the core's, so that the pins matter. */
#include <stdint.h>

static unsigned outputs;

void __wrap_digitalWrite(uint8_t pin, uint8_t level)
{
    outputs = level ? outputs | 1u << pin : outputs & ~(1u << pin);
}

int __wrap_analogRead(uint8_t pin)
{
    static uint16_t noise = 1;
    unsigned detector = (pin - 14u) % 4, address = outputs >> 2 & 15;
    noise = (uint16_t)(noise * 25173u + 13849u);
#ifdef SOURCE_PIN
    if (!(outputs >> SOURCE_PIN & 1)) {
        return 20 + (noise >> 15);
    }
#endif
    return (int)(detector == 3 ? 600 : 200 + (address * (detector * 2 + 1) % 16) * 40) + (noise >> 15);
}
