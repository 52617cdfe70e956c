// A six-port on an Arduino: four detectors on analogue pins, at one fixed frequency. Edit the next lines.
#define SERIAL_NUMBER "ARDUINO1" // give each board its own: a calibration is tied to it
#define FREQUENCY_HZ 2400000000ULL
#define DETECTOR_PINS A0, A1, A2, A3 // the reference last, if there is one
#define ADC_STEPS 1024 // 4096 for 12 bits
#define ADC_RANGE_UV 5000000L
// #define SWITCH_PINS 2, 3, 4, 5 // a switch's address, lowest bit first; its ports are in the order of LOADS
// #define SOURCE_PIN 6           // high turns the source on
#define SETTLE_US 10000 // after a change of either

#include "sixport.h"

#define COUNT(array) (sizeof(array) / sizeof(array)[0])

static const char *const LOADS[] = {
    "dut",
#ifdef SWITCH_PINS
    "open", "short", "match", "ring1", "ring2", "ring3", "ring4", "ring5", "ring6", "ring7", "ring8",
#endif
#ifdef SOURCE_PIN
    "dark",
#endif
    NULL,
};
static const uint8_t DETECTORS[SIXPORT_DETECTORS] = {DETECTOR_PINS};
static const int32_t STEP_UV = (ADC_RANGE_UV + ADC_STEPS / 2) / ADC_STEPS;
static_assert(ADC_STEPS >= 2 && (ADC_STEPS & (ADC_STEPS - 1)) == 0, "ADC_STEPS is a power of two, such as 4096");

static sixport_board board;
static sixport port;
static sixport_queue waiting;

// An Uno's own buffer is 63 bytes, which arrive in 5.5 ms. So whatever takes time calls this as it goes.
static void gather_input()
{
    // What does not fit stays where it is: a USB port delivers at any speed, and waits.
    for (int received; !sixport_queue_full(&waiting) && (received = Serial.read()) >= 0;) {
        sixport_queue_put(&waiting, (uint8_t)received);
    }
}

#if defined(SWITCH_PINS) || defined(SOURCE_PIN)
static void settle()
{
    for (long left_us = SETTLE_US; left_us > 0; left_us -= 1000) {
        delayMicroseconds(left_us < 1000 ? left_us : 1000);
        gather_input();
    }
}
#endif

static void read_adc(int32_t counts[SIXPORT_DETECTORS])
{
    for (size_t i = 0; i < SIXPORT_DETECTORS; i++) {
        analogRead(DETECTORS[i]); // a diode charges the sampling capacitor slowly, so the first is stale
        counts[i] = analogRead(DETECTORS[i]) * STEP_UV;
        gather_input();
    }
}

static void write_bytes(const char *bytes, size_t length)
{
    for (size_t i = 0; i < length; i++) {
        Serial.write(bytes + i, 1);
        gather_input();
    }
}

#ifdef SWITCH_PINS
static const uint8_t ADDRESS[] = {SWITCH_PINS};

static void set_switch(size_t load)
{
    static size_t present = 0;
    if (load != present && strcmp(LOADS[load], "dark") != 0) {
        for (size_t bit = 0; bit < COUNT(ADDRESS); bit++) {
            digitalWrite(ADDRESS[bit], load >> bit & 1);
        }
        present = load;
        settle();
    }
}
#endif

#ifdef SOURCE_PIN
static void set_source(uint64_t, uint8_t, bool, bool on)
{
    static bool present = false;
    if (on != present) {
        digitalWrite(SOURCE_PIN, on);
        present = on;
        settle();
    }
}
#endif

void setup()
{
    board.serial = SERIAL_NUMBER;
    board.firmware = "arduino-2";
    board.fmin_hz = board.fmax_hz = FREQUENCY_HZ;
    board.lsb_nv = 1000;
    board.clip_high = (ADC_STEPS - 1) * STEP_UV;
    board.levels = 1;
    board.loads = LOADS;
    board.read_adc = read_adc;
    board.write = write_bytes;
    board.window = SIXPORT_QUEUE_WINDOW;
    // Until told otherwise, analogRead gives 10 bits on any converter, or 12 on an ESP32. An Uno lacks this call.
#if ADC_STEPS != 1024 || defined(ARDUINO_ARCH_ESP32)
    analogReadResolution(__builtin_ctzl(ADC_STEPS)); // its trailing zeros are the converter's bits
#endif
#ifdef SWITCH_PINS
    for (size_t bit = 0; bit < COUNT(ADDRESS); bit++) {
        pinMode(ADDRESS[bit], OUTPUT);
    }
    board.set_switch = set_switch;
#endif
#ifdef SOURCE_PIN
    pinMode(SOURCE_PIN, OUTPUT);
    board.set_source = set_source;
#endif
    Serial.begin(115200);
    sixport_init(&port, &board);
}

void loop()
{
    gather_input();
    int received = sixport_queue_take(&waiting);
    if (received >= 0) {
        sixport_receive(&port, (uint8_t)received);
    }
}
