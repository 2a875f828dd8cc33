"""CURVE encryption with an allow-list.

A key folder holds this host's one secret key, NAME.key_secret, and the public key, NAME.key, of
everyone who is admitted. They are ZeroMQ's own certificate files. The folder is read once, at the start.
"""

import os
import re
from pathlib import Path

import zmq
import zmq.auth
from zmq.utils import z85

from onboard._errors import OnboardError
from onboard._runtime.telemetry.logs import log

_KEY_LENGTH = 40
_DOMAIN = "onboard"


def create_keys(folder: Path, name: str) -> tuple[Path, Path]:
    """Make a key pair, and return its public and its secret file."""
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise OnboardError(f"{name!r} cannot name a key: use letters, digits, dots and dashes")
    for taken in (*folder.glob("*.key_secret"), *folder.glob(f"{name}.key")):
        raise OnboardError(f"{taken} exists, and a folder holds one secret key: give another folder")
    folder.mkdir(parents=True, exist_ok=True)
    mask = os.umask(0o077)
    try:
        public, secret = map(Path, zmq.auth.create_certificates(folder, name))
    finally:
        os.umask(mask)
    public.chmod(0o644)
    return public, secret


def _load(path: Path) -> tuple[bytes, bytes | None]:
    try:
        public, secret = zmq.auth.load_certificate(path)
        for key in filter(None, (public, secret)):
            z85.decode(key)
    except (OSError, ValueError, KeyError, IndexError) as error:
        reason = "it is missing or unreadable" if isinstance(error, OSError) else "it holds no key"
        raise OnboardError(f"cannot use {path}, as {reason}: `onboard keys` makes key files") from None
    if len(public) != _KEY_LENGTH or (secret and len(secret) != _KEY_LENGTH):
        raise OnboardError(f"the key in {path} is cut short: copy the file again")
    return public, secret


def public_key(path: Path) -> str:
    return _load(path)[0].decode()


class Keys:
    """The content of a key folder, and the authenticator of one context's sockets."""

    def __init__(self, folder: Path, context: zmq.Context) -> None:
        own = list(folder.glob("*.key_secret"))
        if len(own) != 1:
            raise OnboardError(
                f"--keys {folder} holds {len(own)} secret keys: it needs one, which `onboard keys` makes"
            )
        self._folder, self._context = folder, context
        self._public, self._secret = _load(own[0])
        if not self._secret:
            raise OnboardError(f"{own[0]} holds no secret key: `onboard keys` makes one")
        self._admitted = {_load(path)[0] for path in folder.glob("*.key")}
        self._refused: set[bytes] = set()
        self._authenticator: zmq.auth.thread.ThreadAuthenticator | None = None

    def of_host(self, name: str) -> str:
        path = self._folder / f"{name}.key"
        if not path.exists():
            raise OnboardError(f"{path} is missing: copy it from the key folder of the host {name}")
        return public_key(path)

    def secure_server(self, socket: zmq.Socket) -> None:
        """Make a socket, before it binds, admit only the folder's keys."""
        if self._authenticator is None:
            from zmq.auth.thread import ThreadAuthenticator

            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.start()
            self._authenticator.configure_curve_callback(_DOMAIN, credentials_provider=self)
        socket.curve_publickey, socket.curve_secretkey = self._public, self._secret
        socket.curve_server, socket.zap_domain = True, _DOMAIN.encode()

    def secure_client(self, socket: zmq.Socket, server_key: str) -> None:
        """Make a socket, before it connects, prove itself to the holder of `server_key`."""
        socket.curve_publickey, socket.curve_secretkey = self._public, self._secret
        socket.curve_serverkey = server_key.encode()

    def callback(self, _domain: str, key: bytes) -> bool:
        """Whether to admit a client. The authenticator calls it by this name."""
        if key not in self._admitted and key not in self._refused and len(self._refused) < 100:
            self._refused.add(key)
            log.warning("refused a peer whose key, %s, is not in %s", key.decode(), self._folder)
        return key in self._admitted

    def close(self) -> None:
        if self._authenticator:
            self._authenticator.stop()
