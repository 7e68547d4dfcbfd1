"""One instance of several on a PostgreSQL: its lease, and the sensors that it takes and gives."""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Self, TypeVar, TypeVarTuple

from softsense.common.errors import listed
from softsense.common.log_fields import about
from softsense.runtime.cluster.assignment import Offers, plan
from softsense.runtime.sensor.errors import UnavailableError
from softsense.runtime.service import Service
from softsense.sensor.quality import Quality
from softsense.store.database import StoreError
from softsense.store.membership import DEAD_AFTER_SECONDS, Instance, Membership, View
from softsense.store.postgres import PostgresDatabase

log = logging.getLogger(__name__)

# Since the last renewal was sent. Between the two there is time to tell the plant.
_GIVE_UP_SECONDS, _TRUSTED_SECONDS = DEAD_AFTER_SECONDS - 2, DEAD_AFTER_SECONDS - 1
_TICK_SECONDS, _LEAST_PATIENCE_SECONDS = 0.4, 1.0
_MOVES_AT_ONCE = 2

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


class Cluster:
    """Runs inside `async with`, which is inside the service's."""

    def __init__(
        self, service: Service, database: PostgresDatabase, address: str, *, standby: bool = False
    ) -> None:
        self.address, self.view = address, View({}, {})
        self.problem: str | None = "it has not joined yet"
        self._service, self._database, self._is_standby = service, database, standby
        self._thread = ThreadPoolExecutor(1, "lease")
        self._member = self._new_member()
        self._renewed: tuple[float, float] | None = None  # by both clocks
        self._stop, self._tried = asyncio.Event(), asyncio.Event()
        self._offers, self._reloads = Offers(service), dict[int, int]()  # the latter by instance
        self._echoes: set[asyncio.Task[None]] = set()
        service.may_write = self.holds_lease

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self._run())
        await self._tried.wait()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._stop.set()
        await self._task
        self._database.sever()
        self._thread.shutdown(wait=False, cancel_futures=True)

    @property
    def secret(self) -> str:
        return self._member.secret

    @property
    def peers(self) -> list[Instance]:
        return [each for each in self.view.instances.values() if each.id != self._member.id]

    def owner_of(self, sensor: str) -> Instance | None:
        """If it is another instance."""
        owner = self.view.owners.get(self._service.owner_name(sensor))
        return next((peer for peer in self.peers if peer.id == owner), None)

    def holds_lease(self) -> bool:
        return self._database.instance == self._member.id and self._age() < _TRUSTED_SECONDS

    def _age(self) -> float:
        """The steady clock may stop while a machine sleeps, and the other may be set back."""
        if self._renewed is None:
            return float("inf")
        return max(time.monotonic() - self._renewed[0], time.time() - self._renewed[1])

    def _new_member(self) -> Membership:
        return Membership(self._database, self.address, is_standby=self._is_standby)

    async def _ask(self, call: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, call, *arguments)

    async def _run(self) -> None:
        while not self._stop.is_set():
            try:
                await self._serve_term()
            except StoreError as error:
                if self.problem != str(error):
                    message = "This instance runs no sensor until it can join %s: %s."
                    log.error(message, self._database.name, error, extra=about("lease_lost"))
                self.problem = str(error)
            self._tried.set()
            await self._end_term()
            await self._pause()

    async def _pause(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._stop.wait(), _TICK_SECONDS)

    async def _serve_term(self) -> None:
        await self._renew(patience=DEAD_AFTER_SECONDS)
        self._database.instance, self.problem = self._member.id, None
        log.info("Joined %s as %s.", self._database.name, self.address, extra=about("joined"))
        sharing = asyncio.create_task(self._share())
        try:
            while not (self._stop.is_set() or sharing.done()):
                await self._pause()
                try:
                    await self._renew(max(_GIVE_UP_SECONDS - self._age(), _LEAST_PATIENCE_SECONDS))
                except StoreError:
                    if self._age() >= _GIVE_UP_SECONDS:
                        raise
                if self._service.writer.is_stalled:
                    raise StoreError("a write hangs")
                if self._database.instance is None:
                    raise StoreError("its lease has ended")
        finally:
            sharing.cancel()
        if sharing.done() and not sharing.cancelled():
            raise StoreError(f"it failed on a fault of its own, {sharing.exception()!r}")

    async def _renew(self, patience: float) -> None:
        sent = time.monotonic(), time.time()
        try:
            async with asyncio.timeout(patience):
                is_member = await self._ask(
                    self._member.renew, self._offers.now(), self._service.reloads
                )
        except TimeoutError:
            raise StoreError("it does not answer") from None
        if is_member:
            self._renewed = sent
        else:
            self._database.instance = None

    async def _end_term(self) -> None:
        """Nothing of this term may still be under way when the next begins."""
        service, member = self._service, self._member
        self.view = View({}, {})
        releasing = asyncio.create_task(service.release([*service.owned], Quality.BAD))
        patience = max(_TRUSTED_SECONDS - self._age(), 0) if self.problem is None else 0
        while not (await asyncio.wait([releasing], timeout=max(patience, _TICK_SECONDS)))[0]:
            self._database.sever()
        self._database.instance, self._renewed, self._member = None, None, self._new_member()
        try:
            await asyncio.wait_for(self._ask(member.leave), _LEAST_PATIENCE_SECONDS)
        except (StoreError, TimeoutError):  # the others will remove it
            self._database.sever()

    async def _share(self) -> None:
        while True:
            with suppress(StoreError):  # whether that ends the lease is for the renewals to say
                await self._share_once(self._member)
            self._tried.set()
            is_calm = all(peer.is_fresh for peer in self.peers)  # or a lease may be about to end
            await asyncio.sleep(_TICK_SECONDS if is_calm else _TICK_SECONDS / 4)

    async def _share_once(self, member: Membership) -> None:
        service, me = self._service, member.id
        view = await self._look(member)
        planned = plan(view)
        free = [name for name, owner in planned.items() if owner == me and name not in view.owners]
        if free and not self._echoes:  # or its file may be out of date
            await self._ask(member.claim, free)
            view = await self._look(member)  # which shows any rival for their tags
        mine = {name for name, owner in view.owners.items() if owner == me}
        champions = {name for name, config in service.configs.items() if not config.challenges}
        if new := sorted((mine & champions) - service.owned):
            log.info("This instance takes %s.", listed(new), extra=about("taken_over"))
            service.take(new)
        offered = view.instances[me].sensors if me in view.instances else {}
        leaving = mine - champions - offered.keys()
        moving = [name for name in sorted(mine) if planned.get(name, me) != me]
        for name in [*leaving, *moving[:_MOVES_AT_ONCE]]:
            await service.release([name], Quality.UNCERTAIN)
            await self._ask(member.hand_over, name, None if name in leaving else planned[name])
            log.info("This instance gives up %s.", name, extra=about("handed_over", sensor=name))

    async def _look(self, member: Membership) -> View:
        """And take note of the others' tags, files and reloads."""
        self.view = await self._ask(member.look)
        service, peers = self._service, self.peers
        offers = [(peer.id, *offer) for peer in peers for offer in peer.sensors.items()]
        service.links.claims.elsewhere = {
            tag
            for id, name, offer in offers
            if self.view.owners.get(name) == id
            for tag in offer.tags
        }
        service.config_mismatches = {
            name
            for _, name, offer in offers
            if name in service.configs and service.configs[name].text_id != offer.version
        }
        if any(self._reloads.get(peer.id, peer.reloads) < peer.reloads for peer in peers):
            self._echoes.add(echo := asyncio.create_task(self._echo()))
            echo.add_done_callback(self._echoes.discard)
        self._reloads = {peer.id: peer.reloads for peer in peers}
        return self.view

    async def _echo(self) -> None:
        try:
            await self._service.reload(is_echo=True)
        except (StoreError, UnavailableError) as error:
            log.error("Not reloaded: %s", error, extra=about("reload_failed"))
