"""Reaching an MQTT broker, and running one. The names below are the public interface."""

from mergecast.broker.address import BrokerAddress
from mergecast.broker.embedded import embedded_broker
from mergecast.broker.errors import BrokerError, BrokerSettingError

__all__ = ["BrokerAddress", "BrokerError", "BrokerSettingError", "embedded_broker"]
