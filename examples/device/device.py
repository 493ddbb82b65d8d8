"""A thermometer: python device.py [PORT]"""

import json
import random
import sys
import time

import paho.mqtt.client as mqtt

client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.connect("127.0.0.1", int(sys.argv[1]) if sys.argv[1:] else 1883)
client.loop_start()

for seq in range(600):
    # With `seq`, a message sent twice is used once. With QoS 1, none is lost on the way.
    reading = {"seq": seq, "t": time.time(), "celsius": random.gauss(21.5, 0.3)}
    client.publish("rooms/kitchen", json.dumps(reading), qos=1).wait_for_publish()
    time.sleep(0.1)
client.disconnect()
