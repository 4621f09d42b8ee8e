"""Servers for a library, on loopback: one of our own that can misbehave, nginx, and rclone's S3."""

import asyncio
import contextlib
import socket
import socketserver
import subprocess
import threading

from aiohttp import web

from tests.helpers import eventually, free_port, skip_or_fail, tool

ACCESS_KEY = "made-up-access-key"
SECRET_KEY = "made-up-secret-key"


class WebServer:
    """Serves a folder under /library. `fault` is None, "down", "slow", "503", "no range" or "short"."""

    def __init__(self, folder):
        self.folder = folder
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}/library"
        self.paths = []
        self.sent_bytes = 0
        # By file name, a fault of its own: "500" or "trickle".
        self.file_faults = {}
        # The seconds that the next request for a file is told to wait, if any.
        self.retry_once_after = None
        self._fault = None
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._runner = None

    def __enter__(self):
        self._thread.start()
        self.set_fault(None)
        return self

    def __exit__(self, *_):
        self.set_fault("down")
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def set_fault(self, fault):
        asyncio.run_coroutine_threadsafe(self._set_fault(fault), self._loop).result()

    async def _set_fault(self, fault):
        self._fault = fault
        if fault == "down" and self._runner:
            await self._runner.cleanup()
            self._runner = None
        elif fault != "down" and not self._runner:
            application = web.Application()
            application.router.add_get("/{path:.*}", self._answer)
            self._runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.1)
            await self._runner.setup()
            await web.TCPSite(self._runner, "127.0.0.1", self.port).start()

    async def _answer(self, request):
        self.paths.append(request.path)
        path = self.folder / request.path.removeprefix("/library/")
        if not path.is_file():
            raise web.HTTPNotFound
        content = path.read_bytes()
        if self.file_faults.get(path.name) == "500":
            raise web.HTTPInternalServerError
        if self.file_faults.get(path.name) == "trickle":
            return await self._trickle(request, path.name, content)
        if path.name == "cachecast-index.json":
            return web.Response(body=content)
        while self._fault == "slow":
            await asyncio.sleep(0.05)
        if seconds := self.retry_once_after:
            self.retry_once_after = None
            raise web.HTTPServiceUnavailable(headers={"Retry-After": str(seconds)})
        if self._fault == "503":
            raise web.HTTPServiceUnavailable
        response = web.StreamResponse()
        if "Range" in request.headers and self._fault != "no range":
            start, stop, _ = request.http_range.indices(len(content))
            response.set_status(206)
            response.headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(content)}"
            content = content[start:stop]
        response.content_length = len(content)
        with contextlib.suppress(ConnectionError):
            await response.prepare(request)
            await response.write(content[: len(content) // 2] if self._fault == "short" else content)
            self.sent_bytes += len(content)
        if self._fault == "short" and request.transport:
            request.transport.close()
        return response

    async def _trickle(self, request, name, content):
        response = web.StreamResponse()
        response.content_length = len(content)
        with contextlib.suppress(ConnectionError):
            await response.prepare(request)
            while content and name in self.file_faults:
                await response.write(content[:1])
                content = content[1:]
                await asyncio.sleep(0.2)
            await response.write(content)
        return response


@contextlib.contextmanager
def scripted(answer):
    """A server whose every answer is the raw bytes that `answer(request)` gives. Gives its URL and the requests."""
    requests = []

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            requests.append(b"".join(iter(self.rfile.readline, b"\r\n")).decode())
            self.wfile.write(answer(requests[-1]))

    with socketserver.TCPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}", requests
        finally:
            server.shutdown()


@contextlib.contextmanager
def _listening(command, port):
    def is_up():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as server:
        try:
            eventually(lambda: server.poll() is not None or is_up())
            assert server.poll() is None, f"{command[0]} did not start"
            yield
        finally:
            server.terminate()


@contextlib.contextmanager
def nginx(folder, scratch):
    """Gives the URL. Each line of `scratch`/access.log is the bytes of one answer's body."""
    port = free_port()
    paths = "".join(f"{kind}_temp_path {scratch};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (scratch / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {scratch}/nginx.pid; events {{ worker_connections 1024; }}"
        f"http {{ {paths} sendfile on; log_format sizes $body_bytes_sent; access_log {scratch}/access.log sizes;"
        f"server {{ listen 127.0.0.1:{port}; root {folder}; }} }}"
    )
    with _listening([tool("nginx", "/usr/sbin/nginx"), "-e", "stderr", "-c", scratch / "nginx.conf"], port):
        yield f"http://127.0.0.1:{port}"


@contextlib.contextmanager
def s3(folder_of_buckets, *, with_keys):
    """Gives the variables that lead a client to it."""
    if b"--auth-key" not in subprocess.run([tool("rclone"), "serve", "s3", "--help"], capture_output=True).stdout:
        skip_or_fail("rclone is too old to serve S3")
    port = free_port()
    variables = {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}"}
    command = [tool("rclone"), "serve", "s3", "--config", "/dev/null", "--addr", f"127.0.0.1:{port}", folder_of_buckets]
    if with_keys:
        command += ["--auth-key", f"{ACCESS_KEY},{SECRET_KEY}"]
        variables |= {"AWS_ACCESS_KEY_ID": ACCESS_KEY, "AWS_SECRET_ACCESS_KEY": SECRET_KEY}
    with _listening(command, port):
        yield variables
