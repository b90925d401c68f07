"""Servers for the tests, all on the loopback interface."""

import os
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

CLUSTER = Path(__file__).parents[1] / "cluster"


def certificates(folder):
    """The authority's certificate, a certificate and its key."""
    subprocess.run([CLUSTER / "certificates.sh", folder], check=True)
    return [str(folder / name) for name in ("ca.pem", "cert.pem", "key.pem")]


@contextmanager
def s3_bucket():
    """Yield a bucket's URL. Until the block ends, this process and its children know no other S3."""
    import s3fs
    from moto.moto_server.werkzeug_app import create_backend_app
    from moto.s3.models import s3_backends
    from werkzeug.serving import WSGIRequestHandler, make_server

    class QuietHandler(WSGIRequestHandler):
        def log_request(self, *arguments):
            pass

    # moto's own server would search all its services for each request.
    server = make_server("127.0.0.1", 0, create_backend_app("s3"), request_handler=QuietHandler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    environment = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")} | {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.server_port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    try:
        with mock.patch.dict(os.environ, environment, clear=True):
            s3fs.S3FileSystem.clear_instance_cache()
            s3fs.S3FileSystem().call_s3("create_bucket", Bucket="scans")
            yield "s3://scans"
    finally:
        server.shutdown()
        s3_backends.reset()  # moto keeps its objects in this process, where the next server would find them
