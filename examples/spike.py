"""Sends a web app a calm load and then a spike, and prints what its clients saw."""

import argparse
import asyncio
import random
import time
from urllib.parse import urlsplit


async def request(url, due):
    """Whether it was served, and the seconds that took."""
    await asyncio.sleep(due)
    began = time.monotonic()
    reader, writer = await asyncio.open_connection(url.hostname, url.port or 80)
    writer.write(f"GET {url.path or '/'} HTTP/1.0\r\nHost: {url.netloc}\r\n\r\n".encode())
    status = (await reader.read())[9:12]
    writer.close()
    return status == b"200", time.monotonic() - began


async def send(url, rate, seconds):
    """Requests come at random times, whether or not the earlier ones have been answered."""
    times = [random.uniform(0, seconds) for _ in range(max(round(rate * seconds), 1))]
    answers = await asyncio.gather(*(request(url, due) for due in times))
    latencies = sorted(taken for served, taken in answers if served)
    line = f"{rate:g} a second: {1 - len(latencies) / len(answers):.0%} rejected"
    if latencies:
        line += f", median {latencies[len(latencies) // 2]:.2f} s, slowest {latencies[-1]:.2f} s"
    print(line, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url", type=urlsplit, help="such as http://127.0.0.1:8000")
    parser.add_argument("--calm", type=float, default=20, help="requests a second at first")
    parser.add_argument("--spike", type=float, default=100, help="and then")
    parser.add_argument("--seconds", type=float, default=15, help="of each")
    arguments = parser.parse_args()
    if arguments.url.scheme != "http":
        parser.error("the URL must begin with http://")
    try:
        for rate in (arguments.calm, arguments.spike):
            asyncio.run(send(arguments.url, rate, arguments.seconds))
    except OSError as error:
        parser.exit(1, f"cannot reach {arguments.url.netloc}: {error}\n")


if __name__ == "__main__":
    main()
