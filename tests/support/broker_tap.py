"""Prints the size of each frame that passes a broker: broker_tap.py HOST SWARM"""

import asyncio
import sys

import aiomqtt

COMMAND = [sys.executable, "-P", __file__]


async def main(host, swarm):
    async with aiomqtt.Client(host) as client:
        for topic in ("data", "to/#"):
            await client.subscribe(f"mergecast/v1/{swarm}/{topic}", qos=1)
        print("listening", file=sys.stderr, flush=True)
        async for message in client.messages:
            print(len(message.payload), flush=True)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
