"""Passing a request on to the instance that runs its sensor."""

import asyncio
import hmac
import re
import ssl
import time
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import httpx
from fastapi import HTTPException, Request
from starlette.datastructures import Headers
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from softsense.api.guards import hang_up
from softsense.api.problems import problem
from softsense.runtime.cluster.instance import Cluster
from softsense.runtime.sensor.errors import UnavailableError
from softsense.runtime.service import Service
from softsense.store.membership import Instance

_MARK, _MISDIRECTED = "softsense-forwarded", 421
_SENSOR = re.compile(r"/v1/sensors/([^/]+)")
_PASSED_ON = ("authorization", "content-type", "last-event-id")
_OUR_OWN = (b"connection", b"date", b"transfer-encoding")
_PATIENCE_SECONDS, _LOOK_SECONDS, _PEER_SECONDS = 10, 0.1, 2


class Peers:
    """The other instances, over HTTP. Each checks a client's token again for itself."""

    def __init__(self, cluster: Cluster, certificate: Path | None) -> None:
        """They may show a `certificate` like our own, or one that the system trusts."""
        self.cluster, trusted = cluster, ssl.create_default_context()
        if certificate is not None:
            trusted.load_verify_locations(certificate)
            trusted.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        self.client = httpx.AsyncClient(
            verify=trusted,
            trust_env=False,
            timeout=httpx.Timeout(None, connect=_PEER_SECONDS),
            limits=httpx.Limits(max_connections=None, keepalive_expiry=2),
        )

    def forwarder(self, app: ASGIApp, service: Service) -> ASGIApp:
        return Forwarder(app, service, self)

    def request(self, peer: Instance, scope: Scope, body: bytes = b"") -> httpx.Request:
        headers = [(k, v) for k, v in scope["headers"] if k.decode("latin-1") in _PASSED_ON]
        headers.append((_MARK.encode(), f"{peer.secret} {quote(scope['asker'] or '')}".encode()))
        query = b"?" + scope["query_string"] if scope["query_string"] else b""
        target = {"target": scope["raw_path"] + query}  # as it came, with no dots folded away
        return self.client.build_request(
            scope["method"], peer.address, headers=headers, content=body, extensions=target
        )

    async def sensors(self, scope: Scope) -> dict[str, Any]:
        """The summaries of those that the others run, by name."""

        async def ask(peer: Instance) -> Any:
            async with asyncio.timeout(_PEER_SECONDS):
                return (await self.client.send(self.request(peer, scope))).raise_for_status().json()

        answers = await asyncio.gather(*map(ask, self.cluster.peers), return_exceptions=True)
        return {
            each["name"]: each for found in answers if isinstance(found, list) for each in found
        }


class Forwarder:
    """Every request that changes a sensor counts once, so one may be tried again at a new owner."""

    def __init__(self, app: ASGIApp, service: Service, peers: Peers) -> None:
        self._app, self._service, self._peers, self._cluster = app, service, peers, peers.cluster

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        found = _SENSOR.match(scope.get("path", ""))
        name, mark = found[1] if found else None, Headers(scope=scope).get(_MARK)
        if mark is not None:
            secret, _, asker = mark.partition(" ")
            is_ours = hmac.compare_digest(secret.encode(), self._cluster.secret.encode())
            if not is_ours or (name and not self._runs(name)):
                return await problem(_MISDIRECTED, "It is not here.")(scope, receive, send)
            scope["is_forwarded"] = True
            if scope["app"].state.access.tokens is None:
                scope["asker"] = unquote(asker)
        elif name and not self._runs(name) and self._is_known(name):
            try:
                with scope["app"].state.waiting.place():
                    return await self._deliver(name, scope, receive, send)
            except UnavailableError as error:
                return await problem(503, str(error))(scope, receive, send)
            except HTTPException as error:
                return await problem(error.status_code, error.detail)(scope, receive, send)
            except ClientDisconnect:
                return None
        return await self._app(scope, receive, send)

    def _runs(self, name: str) -> bool:
        return name in self._service.sensors and self._cluster.holds_lease()

    def _is_known(self, name: str) -> bool:
        return name in self._service.configs or any(name in p.sensors for p in self._cluster.peers)

    async def _deliver(self, name: str, scope: Scope, receive: Receive, send: Send) -> None:
        """To its owner, waiting a little for there to be one."""
        body = await Request(scope, receive).body() if scope["method"] in ("POST", "PUT") else b""
        unread: list[Message] = [{"type": "http.request", "body": body}]

        async def receive_again() -> Message:
            return unread.pop() if unread else await receive()

        began, why = time.monotonic(), "No instance runs it"
        while not self._runs(name):
            if owner := self._cluster.owner_of(name):
                request = self._peers.request(owner, scope, body)
                if (failure := await self._relay(name, owner, request, receive, send)) is None:
                    return None
                why = (
                    f"Its owner cannot be reached at {owner.address}: {failure}. "
                    "Check --advertise, and with HTTPS, that SSL_CERT_FILE has its issuer"
                )
            if self._cluster.problem and time.monotonic() > began + _PEER_SECONDS:
                raise UnavailableError(
                    f"This instance has lost the journal: {self._cluster.problem}."
                )
            if time.monotonic() > began + _PATIENCE_SECONDS:
                raise UnavailableError(f"{name} is not running. {why}.")
            await asyncio.sleep(_LOOK_SECONDS)
        return await self._app(scope, receive_again, send)

    async def _relay(
        self, name: str, owner: Instance, request: httpx.Request, receive: Receive, send: Send
    ) -> str | None:
        """What went wrong; None if the client has had an answer, or wants none any more."""
        answers: list[httpx.Response] = []

        async def pass_on() -> None:
            answer = await self._peers.client.send(request, stream=True)
            try:
                if answer.status_code == _MISDIRECTED:
                    return
                is_stream = "content-length" not in answer.headers and answer.status_code != 204
                body = b"" if is_stream else await answer.aread()
                answers.append(answer)
                if "location" in answer.headers:  # the client may not reach the owner
                    answer.headers["location"] = httpx.URL(
                        answer.headers["location"]
                    ).raw_path.decode()
                headers = [(k, v) for k, v in answer.headers.raw if k.lower() not in _OUR_OWN]
                await send(
                    {
                        "type": "http.response.start",
                        "status": answer.status_code,
                        "headers": headers,
                    }
                )
                await send({"type": "http.response.body", "body": body, "more_body": True})
                if is_stream:
                    async for part in answer.aiter_raw():
                        await send({"type": "http.response.body", "body": part, "more_body": True})
            finally:
                await answer.aclose()

        hung_up = asyncio.create_task(hang_up(receive))
        tasks = asyncio.create_task(pass_on()), hung_up
        try:
            while not (
                await asyncio.wait(tasks, timeout=_LOOK_SECONDS, return_when="FIRST_COMPLETED")
            )[0]:
                now = self._cluster.owner_of(name)
                if now is None or now.id != owner.id or self._service.is_closing:
                    break
            is_gone = hung_up.done()
        finally:
            for task in tasks:
                task.cancel()
            failure, _ = await asyncio.gather(*tasks, return_exceptions=True)
        if answers:
            await send({"type": "http.response.body"})
        elif self._service.is_closing:
            raise UnavailableError("This instance is stopping.")
        return None if answers or is_gone else str(failure or "") or "it does not answer"
