"""The realm: where a checker's proof becomes an identity, if the account may log in."""

from collections.abc import Awaitable, Callable, Sequence
from functools import lru_cache
from ipaddress import ip_address, ip_network
from typing import Any

import msgspec
from twisted.cred.portal import IRealm
from twisted.internet.interfaces import IReactorTime
from zope.interface import Interface, implementer

from authd.accounts.refusals import Outdated, shut_out, use_a_key
from authd.errors import Blame, InternalError, Refused
from authd.model.records import STORE, Account, Client, Identity, Key, Proof
from authd.model.text import timestamp
from authd.passwords.directory_sync import DirectorySync
from authd.runtime.concurrency import begin
from authd.store.accounts import AccountStore


class IAdmission(Interface):
    """The one kind of avatar that authd has."""


@implementer(IAdmission)
class Admission(msgspec.Struct, frozen=True):
    identity: Identity
    provided: Callable[[], Awaitable[None]] | None


class Mind(msgspec.Struct, frozen=True):
    scheme: str
    client: Client


_network = lru_cache(maxsize=1024)(ip_network)
_Avatar = tuple[Any, Admission, Callable[[], None]]


@implementer(IRealm)
class Realm:
    def __init__(
        self, accounts: AccountStore, directories: DirectorySync, clock: IReactorTime
    ) -> None:
        self._now = clock.seconds
        self._directories = directories
        self._accounts = accounts

    def requestAvatar(self, avatarId: object, mind: Any, *interfaces: Any) -> Any:
        # To Cred, whatever a checker returns is a success, None and ANONYMOUS included.
        if not isinstance(avatarId, Proof):
            raise InternalError(f"a {mind.scheme} checker returned no Proof")
        account = avatarId.account
        if account.source == STORE and self._accounts.is_unchanged(account):
            return self._admit(avatarId, account, mind)
        return begin(self._read_again(avatarId, mind))

    async def _read_again(self, proof: Proof, mind: Mind) -> _Avatar:
        """The check may have queued for seconds behind other hashes."""
        account = await self._accounts.numbered(proof.account.id)
        if account is not None and account.source != STORE:
            account = await self._as_its_source_has_it(account)
        return self._admit(proof, account, mind)

    def _admit(self, proof: Proof, account: Account | None, mind: Mind) -> _Avatar:
        name = proof.account.name
        if account is not None and not account.is_active(self._now()):
            # A right password counts as a wrong one would, or the throttle would tell them apart.
            raise shut_out(account, Blame.NOBODY if proof.key or proof.session else Blame.GUESS)
        key = account.key(proof.key.id) if account and proof.key else None
        if account is None or not _still_holds(proof, account, key):
            detail = f"{name} was changed while the secret was being checked"
            raise Refused("account-changed", detail, blame=Blame.NOBODY, account=name)
        if key is not None:
            self._require_usable(account, key, mind.client)
        session = proof.session
        if session is not None and session.bound and session.address != mind.client.address:
            detail = f"session {session.id} is bound to {session.address}"
            raise Refused("wrong-address", detail, blame=Blame.NOBODY, account=name)
        identity = Identity(account, mind.scheme, key, session)
        return IAdmission, Admission(identity, proof.provided), _log_out

    def _require_usable(self, account: Account, key: Key, client: Client) -> None:
        name = account.name
        if key.held:
            detail = (
                f"key {key.id} is held: if {name} is who it was, run `authd user enable {name}`"
            )
            raise Refused("key-held", detail, blame=Blame.NOBODY, account=name)
        if account.has_second_factor and key.is_password:
            raise Outdated("use-a-key", use_a_key(account), account, key)
        if key.expires is not None and key.has_expired(self._now()):
            detail = f"key {key.id} expired at {timestamp(key.expires)}, and its sessions ended"
            raise Outdated("key-expired", detail, account, key)
        if key.networks and not _is_within(client.address, key.networks):
            detail = f"key {key.id} works only from {', '.join(key.networks)}"
            raise Outdated("wrong-network", detail, account, key)
        if account.source != STORE and self._directories.has_paused_keys(account):
            detail = f"the keys of {name} are paused until they sign in with the provider again"
            raise Outdated("key-paused", detail, account, key)

    async def _as_its_source_has_it(self, stored: Account) -> Account | None:
        account = await self._directories.current(stored)
        if account is not None and not self._directories.has_source(account):
            problem = f"{account.name} comes from {account.source}, which is not in the settings"
            raise Refused("no-source", problem, blame=Blame.NOBODY, account=account.name)
        return account


def _still_holds(proof: Proof, account: Account, key: Key | None) -> bool:
    """A new password ends sessions, but says nothing against a key that is as it was."""
    if proof.key is not None and (key is None or key.material != proof.key.material):
        return False
    if account.has_second_factor and not (proof.account.has_second_factor or key or proof.session):
        return False
    return account.epoch == proof.account.epoch or (key is not None and proof.session is None)


def _is_within(address: str, networks: Sequence[str]) -> bool:
    try:
        return any(ip_address(address) in _network(network) for network in networks)
    except ValueError:  # a server that asks through the `authd:` checker tells no address
        return False


def _log_out() -> None:
    """A login lasts for one request."""
