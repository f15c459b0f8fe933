import asyncio
from contextlib import suppress

from mergecast.broker import BrokerError
from mergecast.broker.connection import connect


async def test_a_socket_that_closes_with_a_write_pending_logs_nothing(mosquitto):
    logged = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: logged.append(context))
    with suppress(BrokerError):
        async with connect(mosquitto, lambda *_: None, will_topic="will") as connection:
            await connection.publish("will", b"here", retain=True)  # So it closes at once.
            connection._client._client.publish("topic", b"pending")
    await asyncio.sleep(0)
    assert not logged
