"""What can go wrong with a broker."""


class BrokerError(Exception):
    """The broker cannot be reached or started, or the connection was lost. One line for people."""


class BrokerSettingError(BrokerError, ValueError):
    """The caller's URL, credentials or certificates are wrong, so trying again will not help."""
