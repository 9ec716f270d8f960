"""Answers over HTTP. They come from snapshots, on other threads, so no client holds up consuming."""

from __future__ import annotations

import asyncio
import contextlib
import math
import threading
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import prometheus_client
from aiohttp import web
from aiohttp.typedefs import Handler

from iboss_stream._errors import IBOSSError, InputError, MissingExtraError, NoDataError, OptionError, listing
from iboss_stream.kafka._client.failures import NotFoundError
from iboss_stream.kafka._consume.health import Health
from iboss_stream.kafka._consume.skips import SkipReporter
from iboss_stream.kafka._grouping import Query
from iboss_stream.kafka._kind import ModelKind
from iboss_stream.kafka._options import DaemonOptions
from iboss_stream.kafka._partitions.states import PartitionStates
from iboss_stream.kafka._serve.metrics import Metrics
from iboss_stream.kafka._serve.routes import Routes, to_json
from iboss_stream.kafka._serve.status import Status

MOST_BODY_BYTES = 2**20
_Answer = Callable[[Query, bytes], web.Response]


def _handler(
    answer: _Answer, workers: Executor
) -> Callable[[web.Request], Coroutine[Any, Any, web.Response]]:
    async def handle(request: web.Request) -> web.Response:
        try:
            body = await asyncio.wait_for(request.read(), 60)
            query = {name: request.query.getall(name) for name in request.query}
            return await asyncio.get_running_loop().run_in_executor(workers, answer, query, body)
        except TimeoutError:
            return to_json({"error": "the body did not arrive within a minute"}, 408)
        except web.HTTPRequestEntityTooLarge:
            return to_json({"error": f"the body may have at most {MOST_BODY_BYTES} bytes"}, 413)
        except NotFoundError as error:
            return to_json({"error": str(error)}, 404)
        except NoDataError as error:
            return to_json({"error": str(error)}, 503)
        except MissingExtraError as error:
            return to_json({"error": str(error)}, 501)
        except (OptionError, InputError) as error:
            return to_json({"error": str(error)}, 400)
        except IBOSSError as error:
            return to_json({"error": str(error)}, 500)

    return handle


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    """For the router's own errors, which aiohttp would give as plain text."""
    try:
        return await handler(request)
    except web.HTTPMethodNotAllowed as error:
        answer = to_json({"error": f"{request.path} takes {listing(sorted(error.allowed_methods))}"}, 405)
        answer.headers["Allow"] = error.headers["Allow"]
        return answer
    except web.HTTPNotFound:
        paths = sorted({resource.canonical for resource in request.app.router.resources()})
        return to_json({"error": f"no such route; there are {listing(paths, len(paths))}"}, 404)


def _to_html(page: str, status: int = 200) -> web.Response:
    body = page.encode(errors="replace")
    return web.Response(body=body, status=status, content_type="text/html", charset="utf-8")


@contextlib.contextmanager
def serving(
    address: tuple[str, int],
    options: DaemonOptions,
    kind: ModelKind,
    states: PartitionStates,
    health: Health,
    skips: SkipReporter,
) -> Iterator[str]:
    """Serve for the length of the block, which gets the URL."""

    async def healthz(_: web.Request) -> web.Response:
        problems = health.problems()
        content = {"healthy": not problems, "problems": problems, "partitions": sorted(states.owned)}
        return to_json(content, 503 if problems else 200)

    def scrape(*_: object) -> web.Response:
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=prometheus_client.generate_latest(metrics), headers=headers)

    def page(for_browser: bool) -> web.Response:
        try:
            return _to_html(status.above(routes.report()))
        except NoDataError as error:
            reason = str(error)
        waiting = _to_html(status.waiting(reason), 503) if for_browser else to_json({"error": reason}, 503)
        waiting.headers["Refresh"] = str(math.ceil(options.every))  # so a browser comes back by itself
        return waiting

    async def home(request: web.Request) -> web.Response:
        for_browser = "text/html" in request.headers.get("Accept", "")
        return await _handler(lambda *_: page(for_browser), reports)(request)

    routes = Routes(options, kind, states)
    status = Status(options, states, health)
    metrics = Metrics(options, kind, states, health, skips, routes)
    # A lane each, so that a queue of reports or fits delays neither the others nor a scrape.
    lanes = [ThreadPoolExecutor(1, "iboss-http") for _ in range(3)]
    fits, reports, scrapes = lanes
    app = web.Application(client_max_size=MOST_BODY_BYTES, middlewares=[_errors_as_json])
    app.add_routes(
        [
            web.get("/", home),
            web.get("/estimate", _handler(routes.estimate, fits)),
            web.post("/predict", _handler(routes.predict, fits)),
            web.get("/subdata", _handler(routes.subdata, fits)),
            web.get("/diagnostics", _handler(routes.diagnostics, fits)),
            web.get("/groups", _handler(routes.groups, fits)),
            web.get("/windows", _handler(routes.windows, fits)),
            web.get("/state", _handler(routes.state, fits)),
            web.get("/metrics", _handler(scrape, scrapes)),
            web.get("/healthz", healthz),
        ]
    )
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5, handler_cancellation=True)
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, name="iboss-http", daemon=True)
    thread.start()

    def wait(work: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, loop).result()

    async def start() -> None:
        await runner.setup()
        await web.TCPSite(runner, *address).start()

    try:
        try:
            wait(start())
        except OSError as error:
            raise OptionError(f"cannot serve HTTP at {address[0]}:{address[1]}: {error.strerror}") from error
        host, port = runner.addresses[0][:2]
        yield f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    finally:
        wait(runner.cleanup())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
        for lane in lanes:
            lane.shutdown(wait=False, cancel_futures=True)
