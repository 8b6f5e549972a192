"""CURVE encryption, and authentication of both ends."""

import os
from collections.abc import Sequence
from pathlib import Path

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils import z85

_KEY_CHARACTERS = 40


def create_keys(name: Path) -> tuple[Path, Path]:
    """Write NAME.key (public) and NAME.key_secret, which only its owner can read."""
    public, secret = Path(f"{name}.key"), Path(f"{name}.key_secret")
    for path in (public, secret):
        if path.exists():
            raise ValueError(f"{path} exists; remove it, or choose another name")
    os.close(os.open(secret, os.O_CREAT | os.O_EXCL, 0o600))
    zmq.auth.create_certificates(str(name.parent), name.name)
    return public, secret


def _load(path: str, secret_too: bool) -> tuple[bytes, bytes]:
    try:
        public, secret = zmq.auth.load_certificate(os.path.expanduser(path))
        if secret_too and not secret:
            raise ValueError("it has no secret key; give the .key_secret file")
        for key in filter(None, (public, secret)):
            if len(key) != _KEY_CHARACTERS or not set(key) <= set(z85.Z85CHARS):
                raise ValueError("a key is not 40 characters of Z85")
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot read the CURVE key {path}: {error}") from None
    return public, secret or b""


class Curve:
    """This end's key pair and the peers that it trusts: by default, holders of the same pair."""

    def __init__(self, key: str, peers: Sequence[str] = ()) -> None:
        if not zmq.has("curve"):
            raise ValueError("this libzmq was built without CURVE")
        self._public, self._secret = _load(key, secret_too=True)
        self._peers = [_load(peer, secret_too=False)[0] for peer in peers] or [self._public]

    def callback(self, domain: str, key: bytes) -> bool:
        """The authenticator's question: may this client in?"""
        return key in self._peers

    def protect(self, socket: zmq.Socket, server: bool) -> ThreadAuthenticator | None:
        """Call before bind or connect. Stop the authenticator, if any, once the socket closes."""
        socket.curve_publickey, socket.curve_secretkey = self._public, self._secret
        if not server:
            socket.curve_serverkey = self._peers[0]
            return None
        authenticator = ThreadAuthenticator(socket.context)
        authenticator.start()
        authenticator.configure_curve_callback("*", self)
        socket.curve_server = True
        return authenticator


def make_curve(key: str, peers: Sequence[str]) -> Curve | None:
    """None, for an open link, when no key is given."""
    if peers and not key:
        raise ValueError("CURVE peers are given, but no key of our own")
    return Curve(key, peers) if key else None
