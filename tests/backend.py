"""`python -m tests.backend PLANT PORT...`: on each port, a plant of plants.py as an HTTP server.

A request says how long it takes, as `?seconds=0.1`. The plant's times count from the first one.
With `?sleep=0.1` it takes no server, as if it called another service. `?status=500` is its answer.
"""

import asyncio
import contextlib
import json
import re
import sys
import time
from collections import deque


class Backend:
    def __init__(self, servers, waste=None, workers=None):
        """With `waste` there is no line: the jobs share the servers, and too many lose time.

        Each request holds one of the `workers` throughout, as it would hold a thread.
        """
        self._workers = asyncio.Semaphore(workers) if workers else contextlib.nullcontext()
        self._servers, self._waste = {float(at): n for at, n in servers.items()}, waste
        self._line, self._serving, self._began, self._timer = deque(), {}, None, None
        self._at = self._pace = 0.0

    def _step(self):
        now = time.monotonic()
        for done in list(self._serving):
            self._serving[done] -= self._pace * (now - self._at)
            if self._serving[done] < 1e-4:
                del self._serving[done]
                done.set_result(None)
        servers = self._servers[max(at for at in self._servers if at <= now - self._began)]
        while self._line and (self._waste is not None or len(self._serving) < servers):
            self._serving.update([self._line.popleft()])
        beyond = max(len(self._serving) - servers, 0) * (self._waste is not None)
        self._at, self._pace = now, servers / (servers + beyond) / (1 + (self._waste or 0) * beyond)
        if self._timer:
            self._timer.cancel()
        if self._serving:
            wait = min(self._serving.values()) / self._pace
            self._timer = asyncio.get_running_loop().call_later(wait, self._step)

    async def _work(self, head):
        if seconds := re.search(rb"sleep=([\d.]+)", head):
            await asyncio.sleep(float(seconds[1]))
        if seconds := re.search(rb"seconds=([\d.]+)", head):
            self._began = self._began or time.monotonic()
            self._line.append((done := asyncio.Future(), float(seconds[1])))
            self._step()
            await done

    async def answer(self, reader, writer):
        try:
            while head := await reader.readuntil(b"\r\n\r\n"):
                answer = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
                if status := re.search(rb"status=(\d{3})", head):
                    answer = answer.replace(b"200", status[1])
                if b"/slow-body" in head:
                    writer.write(answer[:-1])
                    answer = answer[-1:]
                async with self._workers:
                    await self._work(head)
                writer.write(answer)
                if b"connection: close" in head.lower():
                    break
        except (asyncio.IncompleteReadError, ConnectionError):
            pass
        writer.close()


async def main(plant, ports):
    for port in ports:
        server = await asyncio.start_server(
            Backend(**plant).answer, "127.0.0.1", port, backlog=2048
        )
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main(json.loads(sys.argv[1]), map(int, sys.argv[2:])))
