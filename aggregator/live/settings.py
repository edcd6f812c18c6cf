"""Reading a live program's file, and the table in it that says how to reach the broker."""

import ipaddress
import os
from pathlib import Path
from typing import Literal, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from aggregator.core.errors import InputError
from aggregator.core.settings import Schema, Section, checked
from aggregator.io.formats.settings_file import check_version, read_toml
from aggregator.io.tables.decoding import read_text

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_TLS_FILES = ("ca_file", "cert_file", "key_file")
_PATHS = {
    "": ("fleet", "schedules", "state", "holds", "bids"),
    "mqtt": (*_TLS_FILES, "password_file"),
    "market": ("prices", "energy_prices"),
    "plan": ("signal_file",),
    "weather": ("file",),
    "server": ("ca_file", "secret_file"),
}


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def read_secret(file: str | None, variable: str | None, key: str) -> str | None:
    if file:
        return read_text(Path(file)).rstrip("\r\n")
    if variable and not os.environ.get(variable):
        raise InputError(f"The environment variable that {key} names is not set. Put the password in it.")
    return os.environ[variable] if variable else None


class Address(NamedTuple):
    host: str
    port: int
    tls: bool


class MqttKeys(Section):
    """How to reach the broker."""

    url: str = Field(
        default="mqtt://127.0.0.1:1883",
        description="The broker. `mqtts://` is TLS, with the certificate and its name always verified.",
    )
    prefix: str = Field(default="tcl", description="The start of every topic.")
    username: str | None = Field(default=None, description="The name to log in with.")
    password_env: str | None = Field(
        default=None, description="The environment variable that holds the password."
    )
    password_file: str | None = Field(default=None, description="A file that holds the password.")
    ca_file: str | None = Field(
        default=None, description="The certificate authority to trust, in place of the system's."
    )
    cert_file: str | None = Field(default=None, description="A client certificate, in PEM.")
    key_file: str | None = Field(default=None, description="Its key, with no passphrase.")
    allow_plain: bool = Field(default=False, description="Allow `mqtt://` to a host other than loopback.")

    @property
    def address(self) -> Address:
        """No message repeats the URL, which may have a password in it."""
        if "@" in self.url:
            raise ValueError(
                "url holds a user name or a password. Give username, and password_env or password_file"
            )
        try:
            url = urlsplit(self.url)
            if not url.hostname or url.path.strip("/") or url.query or url.port == 0:
                raise ValueError
            url.hostname.encode("idna")
            return Address(url.hostname, url.port or _PORTS[url.scheme], bool(_PORTS[url.scheme] == 8883))
        except (ValueError, KeyError):
            raise ValueError("url is neither mqtt://HOST:PORT nor, for TLS, mqtts://HOST:PORT") from None

    def password(self) -> str | None:
        return read_secret(self.password_file, self.password_env, "mqtt.password_env")

    @field_validator("prefix")
    @classmethod
    def _is_a_topic(cls, prefix: str) -> str:
        if not prefix.strip("/") or not prefix.isprintable() or set(prefix) & set("+#") or prefix[0] == "$":
            raise ValueError('must be the start of a topic, such as "tcl", with no +, # or $')
        return prefix.rstrip("/")

    @model_validator(mode="after")
    def _is_safe(self) -> Self:
        host, _, tls = self.address
        if not (tls or self.allow_plain or is_loopback(host)):
            raise ValueError(
                f"plain MQTT to {host} can be read and forged on its way. Use mqtts://, or on a network that "
                "you trust set allow_plain = true"
            )
        if not tls and (given := [key for key in _TLS_FILES if getattr(self, key)]):
            raise ValueError(f"{given[0]} has no effect without TLS. Begin the url with mqtts://")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs the certificate that it belongs to. Give cert_file")
        if self.password_env and self.password_file:
            raise ValueError("there is both a password_env and a password_file. Remove one")
        if (self.password_env or self.password_file) and not self.username:
            raise ValueError("a password needs a username. Add one")
        return self


class FleetKeys(Section):
    """What the service file and the gateway file share."""

    version: Literal[1] = Field(default=1, description="The version of this format.")
    fleet: str = Field(description="The fleet table. It is read again whenever it changes.")
    schedules: str | None = Field(
        default=None, description="The table of the schedules that it names, which is read again likewise."
    )
    timezone: str | None = Field(
        default=None, description="The zone of the schedules' times, such as `America/Chicago`."
    )

    @model_validator(mode="after")
    def _has_a_zone(self) -> Self:
        if self.schedules and not self.timezone:
            raise ValueError('schedules are in local time. Add its zone, as in timezone = "America/Chicago"')
        return self


def read_settings(schema: type[Schema], path: Path) -> Schema:
    """A live program's file, whose paths count from its own folder."""
    values = read_toml(path)
    check_version(values, path)
    if (folder := schema.model_fields.get("state")) and isinstance(folder.default, str):
        values.setdefault("state", folder.default)
    if "holds" in schema.model_fields:
        values.setdefault("holds", f"{path.stem}-holds.json")
    for name, keys in _PATHS.items():
        table = values.get(name) if name else values
        if not isinstance(table, dict):
            continue
        for key in (key for key in keys if isinstance(table.get(key), str)):
            if not table[key].strip():
                raise InputError(f"{path}: {key} is empty. Give a path.")
            if not table[key].startswith("sample:"):
                table[key] = str(path.parent / os.path.expanduser(table[key]))
    return checked(schema, values, str(path))
