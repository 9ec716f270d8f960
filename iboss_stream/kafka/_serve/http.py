"""Answers over HTTP. They come from snapshots, on other threads, so no client holds up consuming."""

from __future__ import annotations

import asyncio
import contextlib
import json
import math
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from iboss_stream._errors import (
    IBOSSError,
    InputError,
    MissingExtraError,
    NoDataError,
    OptionError,
    listing,
    option,
)
from iboss_stream.kafka._consume.health import Health
from iboss_stream.kafka._partitions.states import PartitionStates
from iboss_stream.kafka._serve.metrics import scrape
from iboss_stream.kafka._serve.page import report_page, waiting_page
from iboss_stream.kafka._serve.routes import Query, Routes
from iboss_stream.kafka._serve.view import NotFoundError
from iboss_stream.kafka._web import is_loopback

MAX_BODY_BYTES = 2**20

_WITH_ROWS = ("/subdata", "/diagnostics", "/state")
_STATUS = {NotFoundError: 404, NoDataError: 503, MissingExtraError: 501, OptionError: 400, InputError: 400}


def serve(
    address: tuple[str, int], states: PartitionStates, health: Health, stack: contextlib.ExitStack
) -> str:
    """Serve until `stack` is closed. Returns the URL."""
    # A lane each, so that a queue of reports or fits delays neither the others nor a scrape.
    lanes = [ThreadPoolExecutor(1, "iboss-http") for _ in range(3)]
    for lane in lanes:
        stack.callback(lane.shutdown, wait=False, cancel_futures=True)

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        # Any site can have its own name resolve to loopback, and so read the answers through a browser.
        host = request.headers.get("Host", address[0])
        is_foreign = not is_loopback(host) and host.partition(":")[0] != address[0]
        if is_foreign and all(is_loopback(bound[0]) for bound in runner.addresses):
            return _error("this server is on loopback, so the Host header must be too, as in localhost", 403)
        if request.path in _WITH_ROWS and not states.options.http_rows:
            return _error(f"{request.path} holds raw rows, so it needs {option('http_rows', True)}", 403)
        return await handler(request)

    app = web.Application(client_max_size=MAX_BODY_BYTES, middlewares=[guard, _errors_as_json])
    app.add_routes(_paths(states, health, *lanes))
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5, handler_cancellation=True)

    loop = stack.enter_context(contextlib.closing(asyncio.new_event_loop()))
    thread = threading.Thread(target=loop.run_forever, name="iboss-http", daemon=True)
    thread.start()
    stack.callback(thread.join)
    stack.callback(loop.call_soon_threadsafe, loop.stop)

    def wait(work: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, loop).result()

    wait(runner.setup())
    stack.callback(lambda: wait(runner.cleanup()))
    try:
        wait(web.TCPSite(runner, *address).start())
    except OSError as error:
        raise OptionError(f"cannot serve HTTP at {address[0]}:{address[1]}: {error.strerror}") from error
    host, port = runner.addresses[0][:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _paths(
    states: PartitionStates, health: Health, fits: Executor, reports: Executor, scrapes: Executor
) -> list[web.RouteDef]:
    routes = Routes(states)

    def page(request: web.Request) -> web.Response:
        try:
            return _to_html(report_page(states, health, routes.view(), request.query))
        except (NoDataError, NotFoundError) as error:
            status = _STATUS[NoDataError if isinstance(error, NoDataError) else NotFoundError]
            is_browser = "text/html" in request.headers.get("Accept", "")
            waiting = (
                _to_html(waiting_page(states, health, str(error)), status)
                if is_browser
                else _error(error, status)
            )
        waiting.headers["Refresh"] = str(math.ceil(states.options.every))  # so a browser comes back by itself
        return waiting

    def state(_: web.Request) -> web.Response:
        headers = {"Content-Disposition": f'attachment; filename="{states.topic.name}.iboss"'}
        return web.Response(body=states.shared_snapshot().model.to_bytes(), headers=headers)

    def metrics(_: web.Request) -> web.Response:
        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=scrape(states, health, routes), headers=headers)

    def as_json(answer: Callable[[Query], object]) -> Handler:
        return _in_lane(fits, lambda request: _to_json(answer(request.query)))

    async def predict(request: web.Request) -> web.StreamResponse:
        body = await asyncio.wait_for(request.read(), 60)
        return await as_json(lambda query: routes.predict(query, body))(request)

    async def healthz(_: web.Request) -> web.Response:
        problems = health.problems()
        content = {"healthy": not problems, "problems": problems, "partitions": sorted(states.owned)}
        return _to_json(content, 503 if problems else 200)

    return [
        web.get("/", _in_lane(reports, page)),
        web.get("/estimate", as_json(routes.estimate)),
        web.post("/predict", predict),
        web.get("/subdata", as_json(routes.subdata)),
        web.get("/diagnostics", as_json(routes.diagnostics)),
        web.get("/groups", as_json(routes.groups)),
        web.get("/windows", as_json(routes.windows)),
        web.get("/state", _in_lane(fits, state)),
        web.get("/metrics", _in_lane(scrapes, metrics)),
        web.get("/healthz", healthz),
    ]


def _in_lane(lane: Executor, answer: Callable[[web.Request], web.Response]) -> Handler:
    async def handle(request: web.Request) -> web.Response:
        return await asyncio.wrap_future(lane.submit(answer, request))

    return handle


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except IBOSSError as error:
        return _error(error, next((code for kind, code in _STATUS.items() if isinstance(error, kind)), 500))
    except TimeoutError:
        return _error("the body did not arrive within a minute", 408)
    except web.HTTPRequestEntityTooLarge:
        return _error(f"the body may have at most {MAX_BODY_BYTES} bytes", 413)
    except web.HTTPMethodNotAllowed as error:
        answer = _error(f"{request.path} takes {listing(sorted(error.allowed_methods))}", 405)
        answer.headers["Allow"] = error.headers["Allow"]
        return answer
    except web.HTTPNotFound:
        paths = sorted({resource.canonical for resource in request.app.router.resources()})
        return _error(f"no such route; there are {listing(paths, len(paths))}", 404)


def _error(reason: object, status: int) -> web.Response:
    return _to_json({"error": str(reason)}, status)


def _to_json(content: object, status: int = 200) -> web.Response:
    return web.json_response(text=json.dumps(content, allow_nan=False) + "\n", status=status)


def _to_html(page: str, status: int = 200) -> web.Response:
    body = page.encode(errors="replace")
    return web.Response(body=body, status=status, content_type="text/html", charset="utf-8")
