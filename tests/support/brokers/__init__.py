"""Brokers other than Mosquitto. `.ci/brokers` installs aedes and amqtt."""

from support.brokers.real import Aedes, Amqtt, RabbitMq
from support.brokers.scripted import AwsLimits, HangUp, Scripted

__all__ = ["Aedes", "Amqtt", "AwsLimits", "HangUp", "RabbitMq", "Scripted"]
