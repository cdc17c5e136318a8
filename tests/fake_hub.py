"""A loopback stand-in for the Hub. It shows what the real clients send and accept, not how the real Hub replies."""

import base64
import hashlib
import json
import os
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import yaml

TOKEN = "hf_aStandInTokenThatMustStaySecret"
LICENSES = ("apache-2.0", "cc-by-4.0", "cc-by-sa-4.0", "cc0-1.0", "mit", "other")


def card_faults(card):
    """Two of the Hub's rules, as its documentation gives them."""
    metadata = yaml.safe_load(card.split("---\n")[1])
    results = [result for model in metadata.get("model-index", []) for result in model["results"]]
    names = [result["dataset"]["type"] for result in results]
    faults = [f"bad data set {name}" for name in names if not re.fullmatch(r"(?a)([\w-]+/)?[\w.-]+", name)]
    return faults + ['"license" must be one of the ids'] * (metadata.get("license", "other") not in LICENSES)


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def reply(self, body, status=200, **headers):
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in ({"Content_Length": len(data)} | headers).items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(data)

    def write(self, path, body):
        hub = self.server
        if path.startswith("/blobs/"):
            hub.blobs[path[7:]] = body
            return self.reply({})
        if path == "/api/validate-yaml":
            faults = card_faults(json.loads(body)["content"])
            return self.reply({"errors": [{"message": fault} for fault in faults]}, 400 if faults else 200)
        if self.headers.get("Authorization") != f"Bearer {TOKEN}":
            return self.reply({"error": f"bad {self.headers.get('Authorization')}"}, 403)
        if b'"a100-large"' in body[:200]:  # the hardware that this account has not paid for
            return self.reply({"error": "Add a payment method"}, 402)
        if path == "/api/repos/create":
            asked = json.loads(body)
            kind, name = asked.get("type") or "model", f"{asked['organization'] or 'me'}/{asked['name']}"
            hub.repos.setdefault((kind, name), {"main": "0" * 40, "0" * 40: {}, "created": asked})
            return self.reply({"url": f"{hub.url}/{'' if kind == 'model' else kind + 's/'}{name}"})
        if path.endswith("/objects/batch"):
            objects = json.loads(body)["objects"]
            return self.reply(
                {"objects": [o | {"actions": {"upload": {"href": f"{hub.url}/blobs/{o['oid']}"}}} for o in objects]}
            )
        kind, name, action = re.match(r"/api/(\w+)s/([^/]+/[^/]+)/(\w+)", path).groups()
        if action == "hardware":
            hub.hardware[name] = json.loads(body)["flavor"]
            return self.reply({"stage": "BUILDING", "hardware": {"requested": hub.hardware[name]}})
        if action == "lfs":
            for checksum in json.loads(body)["deletions"]["sha"]:
                del hub.blobs[checksum]
            return self.reply({})
        if action == "preupload":
            modes = {f["path"]: "lfs" if f["size"] > 50_000 else "regular" for f in json.loads(body)["files"]}
            return self.reply(
                {"files": [{"path": p, "uploadMode": m, "shouldIgnore": False} for p, m in modes.items()]}
            )
        if hub.is_busy:
            return self.reply({"error": "You have exceeded the rate limit for repository commits"}, 429)
        repo, commit = hub.repos[kind, name], hashlib.sha1(body + path.encode()).hexdigest()
        files = dict(repo[repo["main"]])
        for line in map(json.loads, body.splitlines()[1:]):
            value = line["value"]
            files[value["path"]] = (
                base64.b64decode(value["content"]) if "content" in value else hub.blobs.get(value.get("oid"))
            )
        repo[commit], repo["main"] = {file: data for file, data in files.items() if data is not None}, commit
        return self.reply({"commitUrl": f"{hub.url}/{name}/commit/{commit}", "commitOid": commit})

    def read(self, path):
        if path == "/api/whoami-v2":
            return self.reply({"name": "me"})
        if path.endswith("/lfs-files"):
            listed = {"filename": "", "oid": "", "pushedAt": "2026-01-01T00:00:00.000Z", "size": 0}
            return self.reply([listed | {"fileOid": checksum} for checksum in self.server.blobs])
        found = re.match(r"/(?:api/)?(?:(model|dataset|space)s/)?([^/]+/[^/]+)(?:/(\w+)/([^/]+)/?(.*))?", path)
        repo = self.server.repos.get((found[1] or "model", found[2])) if found else None
        private = repo and repo["created"].get("visibility") == "private"
        if repo is None or (private and self.headers.get("Authorization") != f"Bearer {TOKEN}"):
            return self.reply({}, 404, X_Error_Code="RepoNotFound")
        _, name, action, revision, rest = found.groups()
        commit = repo["main"] if revision in (None, "main") else revision
        if commit not in repo:
            return self.reply({}, 404, X_Error_Code="RevisionNotFound")
        files = repo[commit]
        if action in (None, "revision"):
            siblings = [{"rfilename": file} for file in files]
            return self.reply({"id": name, "sha": commit, "private": private, "siblings": siblings})
        if action in ("tree", "paths-info"):
            entries = [
                {"type": "file", "path": f, "size": len(d), "oid": hashlib.sha1(d).hexdigest()}
                for f, d in files.items()
            ]
            entries += [
                {"type": "directory", "path": f, "oid": "0"} for f in {f.rpartition("/")[0] for f in files} - {""}
            ]
            deep = "recursive=true" in self.path.lower()
            below = [
                e for e in entries if e["path"].startswith(rest) and (deep or e["path"].rpartition("/")[0] == rest)
            ]
            return self.reply(below) if below or not rest else self.reply({}, 404, X_Error_Code="EntryNotFound")
        if rest not in files:
            return self.reply({}, 404, X_Error_Code="EntryNotFound", X_Repo_Commit=commit)
        data, tags = files[rest], {"ETag": f'"{hashlib.sha1(files[rest]).hexdigest()}"', "X_Repo_Commit": commit}
        self.server.downloads.append((self.command, rest, self.headers.get("Range")))
        if span := re.match(r"bytes=(\d+)-(\d*)", self.headers.get("Range", "")):
            return self.reply(data[int(span[1]) : int(span[2] or len(data)) + 1], 206, **tags)
        return self.reply(data, **tags)

    def do_GET(self):
        path, body = unquote(urlsplit(self.path).path), self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.read(path) if self.command in ("GET", "HEAD") or "paths-info" in path else self.write(path, body)

    do_HEAD = do_POST = do_PUT = do_GET


class Hub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.repos = {}
        self.blobs = {}
        self.hardware = {}
        self.downloads = []
        self.is_busy = False

    def files(self, kind, name):
        return self.repos[kind, name][self.repos[kind, name]["main"]]

    def environment(self, home, token=TOKEN):
        """For a fresh process, since the clients read their endpoint at import."""
        ours = {"HF_ENDPOINT": self.url, "HF_HOME": str(home), "HF_HUB_DISABLE_XET": "1", "HF_TOKEN": token}
        return {key: value for key, value in (os.environ | ours).items() if value and key != "HF_HUB_OFFLINE"}


@contextmanager
def running_hub():
    with Hub() as hub:
        threading.Thread(target=hub.serve_forever, daemon=True).start()
        yield hub
        hub.shutdown()
