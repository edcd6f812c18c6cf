"""The OpenADR client's file."""

from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from aggregator.core.settings import Section
from aggregator.live.settings import MqttKeys, is_loopback

_Share = Annotated[float, Field(ge=0, le=1)]


def checked_url(url: str) -> str:
    """No message repeats it, since it may have a password in it."""
    parts = urlsplit(url)
    if "@" in parts.netloc or parts.query or parts.fragment or not parts.hostname or parts.port == 0:
        raise ValueError("must be like https://HOST/PATH, with no user name, password or query")
    if parts.scheme != "https" and not (parts.scheme == "http" and is_loopback(parts.hostname)):
        raise ValueError(
            "must begin with https://, since the secret is sent there. Only loopback may be plain"
        )
    return url.rstrip("/")


class ServerKeys(Section):
    """How to reach the utility's server (VTN). Its certificate and its name are always verified."""

    url: str = Field(
        description="The address under which `/events` is, such as `https://vtn.example.org/3.1.0`."
    )
    client_id: str | None = Field(None, description="The OAuth client. Without it, no token is asked for.")
    secret_env: str | None = Field(
        None, description="The environment variable that holds the client's secret."
    )
    secret_file: str | None = Field(None, description="A file that holds it.")
    token_url: str | None = Field(None, description="Where tokens come from. Default: where the server says.")
    scope: str | None = Field(None, description="The scope to ask for, if the server wants one.")
    ca_file: str | None = Field(
        None, description="The certificate authority to trust, in place of the system's."
    )

    @model_validator(mode="before")
    @classmethod
    def _keeps_its_secret(cls, values: object) -> object:
        """Checked here, since a field's error would repeat its value."""
        for key in ("url", "token_url") if isinstance(values, dict) else ():
            try:
                if isinstance(url := values.get(key), str):  # type: ignore[attr-defined]
                    checked_url(url)
            except ValueError as error:
                raise ValueError(f"{key} {error}") from None
        return values

    @model_validator(mode="after")
    def _has_one_secret(self) -> Self:
        if bool(self.secret_env) + bool(self.secret_file) != bool(self.client_id):
            raise ValueError("give a client_id with either secret_env or secret_file, or none of the three")
        return self


class OpenAdrKeys(Section):
    """The settings of `aggregator openadr`."""

    version: Literal[1] = Field(1, description="The version of this format.")
    name: str = Field(
        "tcl-aggregator", min_length=1, max_length=128, description="The `clientName` in reports."
    )
    programs: list[str] = Field([], description="The ids of the programs to follow. Default: all.")
    targets: list[str] = Field(
        [], description="The targets to ask for. Events for others alone are left out."
    )
    shed_shares: list[_Share] = Field(
        [0.0, 0.25, 0.5, 1.0], description="The share of the baseline to shed at each `SIMPLE` level, 0 to 3."
    )
    poll_s: float = Field(10.0, ge=0.1, le=3600, description="The time between two listings of the events.")
    clock: Literal["wall", "service"] = Field(
        "wall",
        description="With `service`, the time is that of its last step, as in lockstep. Otherwise `wall`.",
    )
    state: str = Field(
        "openadr.json", description="The file that keeps the accepted events through a restart."
    )
    server: ServerKeys
    mqtt: MqttKeys = Field(default_factory=MqttKeys.model_construct)

    @field_validator("shed_shares")
    @classmethod
    def _has_four(cls, shares: list[float]) -> list[float]:
        if len(shares) != 4:
            raise ValueError("must have four shares, for the levels 0 to 3")
        return shares
