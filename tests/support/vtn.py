"""An OpenADR 3.1 server on loopback. It checks all that it takes and gives by the published schemas."""

import json
import ssl
import threading
import uuid
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import jsonschema
import yaml

SECRET = "s3cret &=word"
_MADE = "2026-01-01T00:00:00"  # with no zone, as the reference server writes it


def _with_nulls(schema):
    """OpenAPI 3.0 says `nullable` where JSON Schema has a second type."""
    if isinstance(schema, list):
        return [_with_nulls(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    found = {key: _with_nulls(value) for key, value in schema.items() if key != "$id"}
    return found | {"type": [found["type"], "null"]} if found.get("nullable") is True else found


@cache
def _schema(path):
    return _with_nulls(yaml.load(path.read_text(), yaml.CSafeLoader))


class Vtn:
    """`faults` has all that a client did wrong. Like the reference server, it ignores filters."""

    def __init__(self, data, page=50, tls=None):
        self.folder, self.page, self.tls = data / "openadr", page, tls
        self.events, self.reports, self.faults, self.tokens = {}, [], [], set()
        self.logins, self.port, self.on_page = 0, 0, None
        self.start()
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}/3.1.0"

    def start(self):
        self.server = ThreadingHTTPServer(("127.0.0.1", self.port), _Handler)
        if self.tls:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*self.tls)
            self.server.socket = context.wrap_socket(self.server.socket, server_side=True)
        self.server.vtn, self.port = self, self.server.server_port
        threading.Thread(target=self.server.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        self.server.shutdown()
        self.server.server_close()
        self.tokens.clear()

    def check(self, name, value):
        whole = _schema(self.folder / "openadr3.yaml")
        jsonschema.Draft7Validator({"$ref": f"#/components/schemas/{name}", **whole}).validate(value)

    def put(self, name, **fields):
        made = {"id": name, "objectType": "EVENT", "createdDateTime": _MADE, "modificationDateTime": _MADE}
        self.check("event", event := made | {"programID": "peak"} | fields)
        self.events[name] = event

    def answer(self, method, path, query, body, token):
        if path == "/auth/server":
            return 200, {"tokenURL": f"{self.url}/auth/token"}
        if path == "/auth/token":
            self.check("clientCredentialRequest", form := {k: v[0] for k, v in parse_qs(body).items()})
            if form["client_secret"] != SECRET:
                return 401, {"error": "invalid_client", "error_description": body}
            self.logins += 1
            self.tokens.add(token := uuid.uuid4().hex)
            return 200, {"access_token": token, "token_type": "Bearer"}
        if token not in self.tokens:
            return 403, {}
        if (method, path) == ("GET", "/events"):
            skip, limit = int(query["skip"][0]), int(query["limit"][0])
            assert skip >= 0 and 0 < limit <= 50
            found = list(self.events.values())[skip : skip + min(limit, self.page)]
            if self.on_page:
                self.on_page(skip)
            return 200, found
        if (method, path) == ("POST", "/reports"):
            return self._take_report(json.loads(body))
        return 404, {}

    def _take_report(self, report):
        self.check("reportRequest", report)
        kinds = _schema(self.folder / "report-payloads.schema.yaml")["definitions"]
        for descriptor in report["payloadDescriptors"]:
            jsonschema.validate(descriptor["units"], _schema(self.folder / "units.schema.yaml"))
        for interval in report["resources"][0]["intervals"]:
            for payload in interval["payloads"]:
                jsonschema.Draft7Validator(kinds[payload["type"]]).validate(payload["values"])
        if any(each["reportName"] == report["reportName"] for each in self.reports):
            return 409, {}
        self.reports.append(report)
        return 201, report


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        vtn, url = self.server.vtn, urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        token = self.headers.get("Authorization", "").removeprefix("Bearer ")
        try:
            code, value = vtn.answer(
                self.command, url.path.removeprefix("/3.1.0"), parse_qs(url.query), body, token
            )
        except (jsonschema.ValidationError, AssertionError, KeyError) as error:
            vtn.faults.append(error)
            code, value = 400, {}
        text = json.dumps(value).encode()
        self.send_response(code)
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    do_POST = do_GET

    def log_message(self, *arguments):
        pass
