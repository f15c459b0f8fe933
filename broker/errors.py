"""What can go wrong with a broker."""


class BrokerError(Exception):
    """The broker cannot be reached or started, or the connection was lost. One line for people."""


class BrokerSettingError(BrokerError, ValueError):
    """The caller's URL, credentials or certificates are wrong, so trying again will not help."""


class HungUpError(BrokerError):
    """The broker was in reach, but ended the connection. It may object to something we sent."""

    def __init__(self, text: str, setting: str | None = None) -> None:
        super().__init__(text)
        self.setting = setting
        """What to tell the user if it does so even when we ask for as little as can be."""
