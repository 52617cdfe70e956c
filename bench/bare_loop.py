"""The yardstick: pyserial to paho at QoS 1, with no mathematics. Arguments: serial port, broker's port."""

import itertools
import json
import sys
from binascii import crc_hqx

import serial
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion


def main(port: str, broker_port: int) -> None:
    client = Client(CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", broker_port)
    client.loop_start()
    link = serial.Serial(port, 115200, timeout=1)
    for seq in itertools.count():
        body = b"%d MEAS 1800000000 dut 2 0 16" % (seq % 65536)
        link.write(b"%s*%04X\n" % (body, crc_hqx(body, 0xFFFF)))
        reply = b""
        while not reply.endswith(b"\n"):  # readline would take a byte at a time, and flatter the daemon
            reply += link.read(link.in_waiting or 1)
        client.publish("bare/gamma", json.dumps({"seq": seq, "counts": reply.decode().split()[2:6]}), qos=1)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
