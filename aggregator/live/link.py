"""One connection to the broker, which is made again whenever it breaks."""

import math
import queue
import socket
import ssl
import sys
import threading
from collections import deque
from collections.abc import Container, Iterable
from typing import Any, NamedTuple

from aggregator.core.errors import InputError, missing_extra
from aggregator.live.notices import Notices, log
from aggregator.live.payloads import MESSAGE_BYTES
from aggregator.live.settings import MqttKeys

_KEEP_ALIVE_S = 15
_QUEUE_BYTES = 200_000_000
_OVERHEAD = 200  # bytes that a message takes in the queue, beside its payload
_TOPICS_AT_ONCE = 200  # since a broker limits the size of a request
_LONGEST_TOPIC = 65535
_OTHER_VERSION = 132
_NOT_LET_IN = (134, 135)  # MQTT's codes for a wrong password, and for no authorisation


class Message(NamedTuple):
    topic: str
    payload: bytes


class Link:
    """Nothing is kept for a client that is away, so that no one acts on a stale message.

    Attributes:
        connected: Whether it is subscribed now.
        connections: How often it has been.
        optional: The topics that it can do without, if the broker refuses them.
        refused: The topics on which the broker has refused the last message that was `checked`.
    """

    def __init__(
        self, keys: MqttKeys, name: str, topics: Iterable[str], notices: Notices, announces: bool = False
    ) -> None:
        """A link that `announces` itself keeps the status topic, and speaks MQTT 5 if the broker does."""
        try:
            import paho.mqtt.client  # noqa: F401
        except ImportError:
            raise missing_extra("MQTT", "live") from None
        self._keys, self._name = keys, name
        self._address, self._topics, self._notices = keys.address, list(topics), notices
        self._status, self._announces = f"{keys.prefix}/status", announces
        self._retained = self._status, f"{keys.prefix}/plan"
        self._where = f"broker at {self._address.host}:{self._address.port}"
        self.connected, self.connections = False, 0
        self.optional: Container[str] = ()
        # Not a SimpleQueue, whose `get` waits for ever if a signal's handler outlasts its timeout.
        self._queue: queue.Queue[Message | InputError] = queue.Queue()
        self._put_bytes = self._got_bytes = 0  # each is written by one thread
        self._started, self._closing, self._gone = False, False, threading.Event()
        self._subscribing: dict[int, list[str]] = {}  # by the number of each request that awaits its answer
        self._checking: tuple[int, str] | None = None  # the number and the topic of a message, likewise
        self._answers: deque[tuple[int, bool]] = deque(maxlen=10)  # numbers, and whether they were refused
        self.refused: list[str] = []
        self._is_version_5 = announces
        self._client = self._new_client()

    def start(self) -> None:
        self._client.connect_async(self._address.host, self._address.port, _KEEP_ALIVE_S)
        self._client.loop_start()
        self._started = True

    def get(self, wait_s: float) -> Message | None:
        """The next message. Raises `InputError` if the broker would never let us in."""
        try:
            found = self._queue.get(timeout=max(wait_s, 0))
        except queue.Empty:
            return None
        if isinstance(found, InputError):
            raise found
        self._got_bytes += len(found.payload) + _OVERHEAD
        return found

    @property
    def waiting(self) -> int:
        return self._queue.qsize()

    def publish(self, topic: str, payload: str, retain: bool = False) -> None:
        try:
            self._client.publish(topic, payload, retain=retain)
        except ValueError as error:
            self._notices.fault("topic", f"Cannot publish on {topic!r:.80} ({error}). Shorten the name.")

    def publish_checked(self, topic: str, payload: str, life_s: float) -> None:
        """Ask for an answer, unless one is awaited. Otherwise the broker refuses a message in silence."""
        from paho.mqtt.packettypes import PacketTypes
        from paho.mqtt.properties import Properties

        if self._checking and (is_refused := dict(self._answers.copy()).get(self._checking[0])) is not None:
            others = [each for each in self.refused if each != self._checking[1]]
            self.refused = [*others, self._checking[1]] if is_refused else others
            self._checking = None
        if (
            self._checking
            or not (self._is_version_5 and self.connected)
            or len(topic.encode()) > _LONGEST_TOPIC
        ):
            self.publish(topic, payload)
            return
        properties = Properties(PacketTypes.PUBLISH)
        properties.MessageExpiryInterval = math.ceil(life_s)  # so that it is kept for no one who is away
        self._answers.clear()
        sent = self._client.publish(topic, payload, qos=1, properties=properties)
        self._checking = sent.mid, topic

    def close(self) -> None:
        """Send what is waiting, unless the broker has stopped taking it."""
        self._closing = True
        if self.connected and self._announces:
            self._client.publish(self._status, "offline", qos=1, retain=True)
        if self._started:
            self._gone.clear()
            if self._client.disconnect() == 0:
                self._gone.wait(3)

    def _new_client(self) -> Any:
        import paho.mqtt.client as mqtt

        keys, protocol = self._keys, mqtt.MQTTv5 if self._is_version_5 else mqtt.MQTTv311
        # The same name again ends the old connection at once, so that its will cannot follow our `online`.
        client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, self._name, protocol=protocol)
        if self._address.tls:
            client.tls_set_context(_tls(keys))
        if keys.username:
            client.username_pw_set(keys.username, keys.password())
        if self._announces:
            client.will_set(self._status, "offline", qos=1, retain=True)
        client.reconnect_delay_set(1, 2)
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_connect_fail, client.on_disconnect = self._on_connect_fail, self._on_disconnect
        client.on_message, client.on_publish = self._on_message, self._on_publish
        return client

    def _fall_back(self) -> None:
        """To MQTT 3.1.1, under which refused messages cannot be noticed."""
        self._client.on_disconnect = None
        self._client.loop_stop()
        self._is_version_5 = False
        self._client = self._new_client()
        self.start()

    def _on_publish(self, client: Any, data: Any, number: int, reason: Any, properties: Any) -> None:
        # A message that asks for no answer is called successful too, and has a later number.
        if reason.is_failure or not self._checking or number == self._checking[0]:
            self._answers.append((number, reason.is_failure))

    def _on_connect(self, client: Any, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        if self._is_version_5 and reason.value == _OTHER_VERSION:
            log.warning(f"The {self._where} has no MQTT 5, so bands that it refuses will not be noticed.")
            self._fall_back()
        elif reason.is_failure:
            cure = "Check mqtt.username, the password and any certificate."
            self._trouble(f"The {self._where} refused us ({reason}). {cure}", reason.value in _NOT_LET_IN)
        else:
            client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._subscribing = {}
            for first in range(0, len(self._topics), _TOPICS_AT_ONCE):
                topics = self._topics[first : first + _TOPICS_AT_ONCE]
                self._subscribing[client.subscribe([(topic, 0) for topic in topics])[1]] = topics

    def _on_subscribe(self, client: Any, data: Any, number: int, reasons: Any, properties: Any) -> None:
        answers = zip(self._subscribing.get(number, []), reasons, strict=False)
        if refused := [topic for topic, each in answers if each.is_failure and topic not in self.optional]:
            self._trouble(f"The {self._where} does not let us read {refused[0]}. Check its ACL.", True)
            return
        self._subscribing.pop(number, None)
        if self._subscribing:
            return
        self.connected, self.connections = True, self.connections + 1
        self._notices.warn("broker", None)
        if self.connections & (self.connections - 1) == 0:  # ever more rarely, if the link keeps breaking
            log.info(f"Connected to the {self._where}.")
        if self._announces:
            client.publish(self._status, "online", qos=1, retain=True)

    def _on_connect_fail(self, client: Any, data: Any) -> None:
        if isinstance(error := sys.exception(), ssl.SSLCertVerificationError):
            cure = "Check mqtt.ca_file, and that the url has a name that is in the certificate."
            self._trouble(f"The {self._where} is not trusted ({error.verify_message}). {cure}", True)
        else:
            self._trouble(f"Cannot reach the {self._where} ({error}). Trying again.")

    def _on_disconnect(self, client: Any, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        was, self.connected = self.connected, False
        self._gone.set()
        if was and not self._closing:
            cause = "It may have stopped, or a second copy of this program may have taken our place."
            self._notices.fault("broker", f"Lost the {self._where}. {cause} Trying again.")
        elif not self._closing:
            cure = "Check whether it wants TLS, a password or a client certificate."
            self._trouble(f"The {self._where} closed the connection before it let us in. {cure}")

    def _on_message(self, client: Any, data: Any, message: Any) -> None:
        try:
            topic, size = message.topic, len(message.payload)
        except UnicodeDecodeError:
            self._notices.drop("unknown_name", "a topic is not UTF-8")
            return
        if message.retain and topic not in self._retained:
            self._notices.drop("retained", f"{topic:.100} was left on the broker. Publish without retain.")
        elif size > MESSAGE_BYTES:
            self._notices.drop("too_large", f"{topic:.100} has over {MESSAGE_BYTES:,} bytes. Split it.")
        elif self._put_bytes - self._got_bytes > _QUEUE_BYTES:
            self._notices.drop("too_many", "messages are arriving faster than they can be read")
        else:
            self._put_bytes += size + _OVERHEAD
            self._queue.put(Message(topic, message.payload))

    def _trouble(self, text: str, hopeless: bool = False) -> None:
        """Once it has worked, the settings are right, and the broker may yet come back."""
        if hopeless and not self.connections:
            self._closing = True
            self._queue.put(InputError(text))
        else:
            self._notices.warn("broker", text)


def _tls(keys: MqttKeys) -> ssl.SSLContext:
    """It verifies the broker's certificate and name. Nothing turns that off."""
    key = "ca_file"
    try:
        context = ssl.create_default_context(cafile=keys.ca_file)
        if keys.cert_file:
            key = "cert_file or key_file"
            context.load_cert_chain(keys.cert_file, keys.key_file, password=lambda: "")
    except OSError as error:
        raise InputError(
            f"mqtt.{key} cannot be used ({error.strerror}). Give PEM files, and a key with no passphrase."
        ) from None
    return context
